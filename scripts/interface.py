"""Print the public interface of the harhmm that Python finds: `python scripts/interface.py`.

At a release, store the output as `tests/interfaces/release_N.json`. A test then holds every later
version to it.
"""

import argparse
import inspect
import json
import pkgutil
from collections.abc import Iterator
from dataclasses import asdict, fields, is_dataclass
from importlib import import_module
from typing import Any

import harhmm
from harhmm._config.read_options import ReadOptions
from harhmm._config.settings import CONF
from harhmm.cli._arguments import parser
from harhmm.experiments._config import Config


def _parameters(thing: Any) -> str | None:
    """Write a signature without types, and with a bare `=` for a default; None if it has none."""
    if not callable(thing):
        return None
    try:
        signature = inspect.signature(thing)
    except ValueError:  # as for the exceptions, whose constructor is built in
        return None
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in signature.parameters.values()
    ]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=")[1:-1]


def _members(kind: type) -> Iterator[str]:
    """Yield the public attributes that harhmm defines, and not those of torch or Lightning."""
    for base in kind.__mro__:
        if base.__module__.startswith("harhmm"):
            yield from (name for name in vars(base) if not name.startswith("_"))
    if is_dataclass(kind):
        yield from (field.name for field in fields(kind) if not field.name.startswith("_"))


def names() -> dict[str, str | None]:
    """Map each public function, class and attribute of a class to its parameters."""
    packages = (found.name for found in pkgutil.walk_packages(harhmm.__path__, "harhmm."))
    listed: dict[str, str | None] = {}
    for module in map(import_module, ["harhmm", *(name for name in packages if "._" not in name)]):
        for name in getattr(module, "__all__", ()):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            listed[path] = _parameters(thing)
            for member in _members(thing) if isinstance(thing, type) else ():
                listed[f"{path}.{member}"] = _parameters(getattr(thing, member, None))
    return dict(sorted(listed.items()))


def _dotted(values: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")


def keys() -> list[str]:
    """List the keys of the configuration, the reader's options, and each group's presets."""
    options = [f"data.{field.name}" for field in fields(ReadOptions)]
    presets = [
        f"{f.parent.relative_to(CONF).as_posix()}={f.stem}" for f in CONF.glob("*/**/*.yaml")
    ]
    return sorted([*_dotted(asdict(Config())), *options, *presets])


def flags() -> list[str]:
    """List each command with each of its flags, and with each choice that a flag has."""
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    listed = []
    for name, command in commands.choices.items():
        for action in command._actions:
            for flag in action.option_strings or [action.dest]:
                listed += [f"{name} {flag}", *(f"{name} {flag} {c}" for c in action.choices or ())]
    return sorted(listed)


if __name__ == "__main__":
    print(json.dumps({"names": names(), "keys": keys(), "flags": flags()}, indent=0))
