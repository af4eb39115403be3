"""Make a command line acceptable to Hydra, and its mistakes understandable."""

import dataclasses
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from harhmm._errors import InputError, require_choice
from harhmm.experiments._config import Config

# Whatever is under these is checked against the function that receives it.
_OPEN = ("trainer.", "data.", "model.emission.", "adapt.curves.", "model.states.")
_PATHS = ("out", "data.path", "data.labels")
_TEXT = tuple(
    f"data.{key}"
    for key in (
        "columns",
        "units",
        "separator",
        "decimal",
        "sensor_codes",
        "subject_pattern",
        "label_tier",
    )
)


def quoted(text: str) -> str:
    """As one string in Hydra's grammar, whatever it holds."""
    return (
        "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + "\\'" * bool(found[2]), text) + "'"
    )


def prepared(arguments: list[str]) -> list[str]:
    """Check the keys, quote paths, and let open sections take new keys without a `+`."""
    sweep = bool({"-m", "--multirun"} & set(arguments))
    result = []
    for previous, argument in pairwise(["", *arguments]):
        if "=" not in argument and not argument.startswith(("-", "~")) and previous[:1] != "-":
            raise InputError(
                f"expected KEY=VALUE, not {argument!r}; for your own files, "
                "write data=table data.path=FOLDER"
            )
        key, equals, value = argument.partition("=")
        name = key.lstrip("+")
        if equals and not key.startswith(("-", "~")) and not name.startswith("hydra"):
            _check(name)
            # In a sweep, commas separate the choices, unless the whole is a path that exists.
            one_path = name in _PATHS and not (sweep and name != "out" and not Path(value).exists())
            structured = ("'", '"') if name == "data.subject_pattern" else ("'", '"', "[", "{", "$")
            if (one_path or name in _TEXT) and value != "null" and not value.startswith(structured):
                value = quoted(value)
            if name.startswith(_OPEN):
                key = f"++{name}"
            elif "." in name or name == "experiment":
                key = name  # it exists already, so a + would be refused
            argument = f"{key}={value}"
        result.append(argument)
    return result


def _check(name: str) -> None:
    schema: Any = Config
    parts = name.split(".")
    for depth, part in enumerate(parts):
        if not dataclasses.is_dataclass(schema):
            return
        fields = {field.name: field.type for field in dataclasses.fields(schema)}
        if depth:
            require_choice(f"key of {'.'.join(parts[:depth])}", part, fields)
        else:
            require_choice("key", part, [*fields, "experiment"])
        schema = fields.get(part)
