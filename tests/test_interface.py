"""A program that was written against a release keeps working: its names, calls, keys and flags.

`scripts/interface.py` wrote the files in `interfaces`, each under its release. Never rewrite one.
"""

import inspect
import json
import pkgutil
import subprocess
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

from scripts import interface

FILES = sorted(Path(__file__).with_name("interfaces").glob("release_*.json"))
each_release = pytest.mark.parametrize(
    "release", [json.loads(file.read_text()) for file in FILES], ids=[file.stem for file in FILES]
)


def resolve(path):
    """Return the named object, or None for a dataclass's field that has no default."""
    owner, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(owner)
    if is_dataclass(owner) and name in {field.name for field in fields(owner)}:
        return None
    return getattr(owner, name)


def signature_from(text):
    return inspect.signature(eval(f"lambda {text.replace('=', '=None')}: None"))


def broken_calls(old, new):
    """Yield each way in which a call that suited the old signature fails under the new one."""
    named = [p for p in old.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    positional = [p for p in named if p.kind is not p.KEYWORD_ONLY]
    for given in (named, [p for p in named if p.default is p.empty]):
        for count in range(len([p for p in given if p in positional]) + 1):
            if any(p.kind is p.POSITIONAL_ONLY for p in given[count:]):
                continue
            by_place, by_name = [p.name for p in given[:count]], [p.name for p in given[count:]]
            try:
                bound = new.bind(*by_place, **dict.fromkeys(by_name)).arguments
            except TypeError as error:
                yield str(error)
                continue
            for name, value in bound.items():
                # An argument may have a new name, but must not take the place of another.
                if value in by_place and value != name and name in old.parameters:
                    yield f"{value} now arrives as {name}"
    kinds = {p.kind for p in new.parameters.values()}
    for parameter in old.parameters.values():
        if parameter not in named and parameter.kind not in kinds:
            yield f"{parameter} is gone"


@pytest.mark.parametrize(
    ("old", "new", "breaks"),
    [
        ("a, b=", "a, b=, c=, *, d=", False),
        ("a, b=", "a, c=, *, b=", False),
        ("a, *, b=", "a, **others", False),
        ("a, b=", "a, b", True),
        ("a, b=", "a, c=", True),
        ("a, b=", "a, *, b=", True),
        ("a=, b=", "b=, a=", True),
        ("a, **others", "a", True),
    ],
)
def test_the_check_tells_a_break_from_an_extension(old, new, breaks):
    assert any(broken_calls(signature_from(old), signature_from(new))) == breaks


@each_release
def test_every_name_is_there_and_takes_the_same_calls(release):
    faults = set()
    for path, parameters in release["names"].items():
        try:
            thing = resolve(path)
        except (AttributeError, ImportError):
            faults.add(f"{path} is gone")
            continue
        # A constructor with a private argument is not for users.
        if parameters is not None and not any(p[:1] == "_" for p in parameters.split(", ")):
            calls = broken_calls(signature_from(parameters), inspect.signature(thing))
            faults |= {f"{path}: {fault}" for fault in calls}
    assert not faults, "\n".join(sorted(faults))


@each_release
def test_every_key_preset_and_flag_is_there(release):
    assert set(release["keys"]) - set(interface.keys()) == set()
    assert set(release["flags"]) - set(interface.flags()) == set()


def test_every_public_package_is_an_attribute_without_its_import():
    packages = {path.split(".")[1] for path in interface.names() if path.count(".") > 1}
    packages = sorted(name for name in packages if name.islower())
    # A fresh process has not imported them, and this stand-in saves the seconds of doing so.
    code = "import harhmm; harhmm.import_module = str; "
    code += f"print(*(getattr(harhmm, name) for name in {packages}))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == [f"harhmm.{name}" for name in packages], done.stderr
