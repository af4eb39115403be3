"""MkDocs hooks that make the reference from the code, and add the README and the notebooks."""

import argparse
import pkgutil
import re
from collections.abc import Iterator
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, InclusionLevel
from nbconvert import MarkdownExporter

import harhmm
from harhmm._config.read_options import ReadOptions
from harhmm._config.settings import CONF, preset
from harhmm.cli._arguments import parser, train_help

ROOT = Path(__file__).parent.parent
_DEFAULT_PRESETS = {"features": "auto", "model": "hmm_mmie", "trainer": "default"}
# The pages link to files of the repository, so that they also read well there.
_LINKS = {
    r"\]\(((?:\.\./)*)\.\./conf/schema\.yaml": r"](\1reference/keys.md",
    r"\]\(((?:\.\./)*)\.\./(notebooks/\w+)\.ipynb": r"](\1\2.md",
    r"\]\((\w+)\.ipynb": r"](\1.md",
    r"\]\(CONTRIBUTING\.md": "](contributing.md",
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\(docs/": "](",
    r"(?m)^(```\w+) file=(\S+)$": r'\1 title="\2"',
    r"(?m)^(```\w+) session=\w+$": r"\1",
}


def _public_modules() -> dict[str, list[str]]:
    """Return each public module's names. A class that two of them export stands in the first."""
    found = pkgutil.walk_packages(harhmm.__path__, "harhmm.")
    modules = map(import_module, ["harhmm", *(m.name for m in found if "._" not in m.name)])
    homes: dict[Any, tuple[str, str]] = {}
    for module in modules:
        for name in module.__all__:
            if not isinstance(thing := getattr(module, name), type(harhmm)):
                homes.setdefault(thing, (module.__name__, name))
    by_module: dict[str, list[str]] = {}
    for home, name in homes.values():
        by_module.setdefault(home, []).append(name)
    return by_module


def documented_keys(schema: str) -> Iterator[tuple[str, str]]:
    """Yield each key of `schema.yaml` that has a value, with the comment above it."""
    path: list[str] = []
    comment: list[str] = []
    for line in schema.splitlines():
        if line.lstrip().startswith("#"):
            comment.append(line.lstrip(" #"))
            continue
        if found := re.fullmatch(r"( *)(\w+):(.*)", line):
            path[len(found[1]) // 2 :] = [found[2]]
            if found[3] and not comment:
                raise PluginError(f"conf/schema.yaml: {'.'.join(path)} has no comment above it")
            if found[3]:
                yield ".".join(path), " ".join(comment)
        comment = []


def _value_at(key: str, values: dict[str, Any]) -> str | None:
    found: Any = values
    for part in key.split("."):
        if part not in found:
            return None
        found = found[part]
    return str(yaml.safe_dump([found], default_flow_style=True, width=999)).strip()[1:-1]


def _keys_page() -> str:
    schema = (CONF / "schema.yaml").read_text("utf-8")
    chosen = {group: preset(group, name) for group, name in _DEFAULT_PRESETS.items()}
    sections: dict[str, list[str]] = {}
    for key, meaning in documented_keys(schema):
        value, changed = _value_at(key, yaml.safe_load(schema)), _value_at(key, chosen)
        shown = f"`{value}`" if changed in (None, value) else f"`{changed}` (`{value}`)"
        section = key.rpartition(".")[0] or "Top level"
        sections.setdefault(section, []).append(f"| `{key}` | {shown} | {meaning} |")
    sections["data, with data=table"] = [
        f"| `data.{o.name}` | `{_value_at('x', {'x': o.default})}` | {o.metadata['help']} |"
        for o in fields(ReadOptions)
    ]
    head = "\n| key | default | meaning |\n| --- | --- | --- |\n"
    return (
        "# Config keys\n\nThe default is that of a plain `python train.py`. Where its presets "
        "change a key, the value that holds without them follows in brackets.\n\n"
    ) + "\n\n".join(f"## {title}\n{head}" + "\n".join(rows) for title, rows in sections.items())


def _commands_page() -> str:
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    texts = {name: command.format_help() for name, command in commands.choices.items()}
    texts["train"] = train_help("harhmm train")
    return "# Commands\n\n" + "\n".join(f"## {n}\n\n```text\n{t}\n```\n" for n, t in texts.items())


def on_config(config: Any) -> None:
    """List the reference in the navigation."""
    pages = [f"reference/{name}.md" for name in ("keys", "commands", *_public_modules())]
    config.nav = [entry for entry in config.nav if "Reference" not in entry]
    config.nav.insert(3, {"Reference": pages})


def on_files(files: Any, config: Any) -> None:
    """Add the pages that are made from other files."""
    pages: dict[str, str | bytes] = {
        "index.md": (ROOT / "README.md").read_text("utf-8"),
        "contributing.md": (ROOT / "CONTRIBUTING.md").read_text("utf-8"),
        "reference/keys.md": _keys_page(),
        "reference/commands.md": _commands_page(),
    }
    for module, names in _public_modules().items():
        entries = "".join(f"::: {module}.{name}\n\n" for name in names)
        pages[f"reference/{module}.md"] = f"# {module}\n\n{entries}"
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        exporter: Any = MarkdownExporter
        text, extras = exporter().from_filename(notebook, {"unique_key": notebook.stem})
        pages[f"notebooks/{notebook.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"notebooks/{name}": image for name, image in extras["outputs"].items()}
    for path, content in pages.items():
        listed = InclusionLevel.NOT_IN_NAV if "notebooks/" in path else InclusionLevel.INCLUDED
        files.append(File.generated(config, path, content=content, inclusion=listed))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links to the repository's files at their pages."""
    for pattern, replacement in _LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown
