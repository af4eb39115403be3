"""Turn a refusal that names one of the reader's options into a command that has it."""

import re
import shlex
from collections.abc import Sequence

from harhmm._errors import InputError, UnreadableFilesError

_EXAMPLES = {
    "rate_hz": "50",
    "time_unit": "ms",
    "date_order": "dmy",
    "decimal": ",",
    "encoding": "cp1250",
    "units": "acc=m/s^2",
    "label_time_unit": "min",
}
_OWN_EXAMPLE = (
    r"(?:,? (?:such as|as in|as) | \(perhaps )('[^']+'|[\w=/^,-]*[=,][\w=/^,-]*[\w-]|\w+(?=\)))"
)


def _options_in(message: str) -> dict[str, str]:
    """Find the option that the message asks for last, with its own example or else a usual one."""
    if "or rate_hz if it only counts rows" in message:  # which is the likelier cause
        return {"rate_hz": _EXAMPLES["rate_hz"]}
    found = list(re.finditer(rf"(?:give|with) the option (\w+)(?:{_OWN_EXAMPLE})?", message))
    if not found or not (example := found[-1][2] or _EXAMPLES.get(found[-1][1])):
        return {}
    options = {found[-1][1]: example.strip("'")}
    return options | ({"rate_hz": _EXAMPLES["rate_hz"]} if message.endswith("and rate_hz") else {})


def with_command(error: InputError, typed: Sequence[str]) -> InputError:
    """Append the typed command with the option that the error asks for, unless it has that."""
    options = _options_in(str(error).splitlines()[-1] if str(error) else "")
    if "train" in typed[:2] or "train.py" in typed[:2]:
        added = [
            f"data.{name}='{value}'" if re.search("[,=]", value) else f"data.{name}={value}"
            for name, value in options.items()
        ]
    else:
        added = []
        for name, value in options.items():
            flag = f"--{name.replace('_', '-')}"
            added += [f"{flag}={value}"] if value.startswith("-") else [flag, value]
    given = {word.partition("=")[0] for word in typed}
    if not added or added[0].partition("=")[0] in given:
        return error
    command = shlex.join([*typed, *added])
    if isinstance(error, UnreadableFilesError):
        return type(error)(str(error).replace("):\n", f"; or try {command}):\n", 1))
    caution = " (50 stands for the logger's true rate)" if "rate_hz" in options else ""
    return type(error)(f"{error}{caution}. For example: {command}")
