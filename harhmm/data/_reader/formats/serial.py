"""Logs of a serial port: lines such as `ax=0.1,ay=0.9,az=0.2`, or after `09:30:00.050 -> `."""

import re
import warnings
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, counted
from harhmm.data._reader.tables import source
from harhmm.data._reader.tables.source import File
from harhmm.data._reader.tables.table import Cells, Table, text_table

_STAMP = r"(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:\.\d+)?"
_ARROW = rf"(?m)^({_STAMP}) -> *"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan"
_BETWEEN = r"[\s,;|]"
_PAIR = re.compile(rf"([A-Za-z]\w*) ?[=:] *(?:{_NUMBER})(?={_BETWEEN}|$)")
_PREFIX = rf"^\s*(?:\[?(?P<stamp>{_STAMP}|\d+(?:\.\d+)?)\]?(?: ->)?{_BETWEEN}+)?"
_LOOKED_AT = 4096  # characters, which is past a logger's greeting


def _first_lines(file: File) -> list[str]:
    return file.start(_LOOKED_AT).splitlines()[:-1]


def _line_of(names: list[str]) -> str:
    """Make the pattern of a whole line with these names, and a group for each value."""
    pairs = (rf"{name} ?[=:] *(?P<v{n}>{_NUMBER})" for n, name in enumerate(names))
    return _PREFIX + f"{_BETWEEN}+".join(pairs) + f"{_BETWEEN}*$"


def has_named_values(file: File) -> bool:
    """Whether its lines name three or more values each, after any greeting."""
    lines = [line for line in _first_lines(file) if line.strip()][-2:]
    names = (_PAIR.findall(line) for line in lines)
    fit = [
        len(found) > 2 and re.match(_line_of(found), line)
        for found, line in zip(names, lines, strict=True)
    ]
    return len(fit) == 2 and all(fit)


def has_arrows(file: File) -> bool:
    """Whether Arduino's serial monitor has put its time and an arrow before each line."""
    lines = _first_lines(file)[-2:]
    return len(lines) == 2 and all(re.match(_ARROW, line) for line in lines)


def read_named_values(file: File, options: ReadOptions) -> Table:
    """Read lines that all have the same names, and perhaps begin with a time."""
    line = next(line for line in reversed(_first_lines(file)) if line.strip())
    names = _PAIR.findall(line)
    pattern = _line_of(names)
    groups = [f"v{n}" for n in range(len(names))]
    if (match := re.match(pattern, line)) and match["stamp"]:
        names, groups = [*names, "time"], [*groups, "stamp"]

    def cells() -> Iterator[Cells]:
        lines_before, others = 0, list[int]()
        for block in source.text_blocks(file.path, options.encoding):
            lines = pa.array(block.removesuffix("\n").split("\n"))
            values, numbers = (
                pc.extract_regex(lines, pattern),
                lines_before + 1 + np.arange(len(lines)),
            )
            fits = np.array(values.is_valid())
            fits[-1] &= block.endswith("\n")  # its last number may be cut off
            others += numbers[~fits & np.asarray(pc.match_substring_regex(lines, r"\S"))].tolist()
            if len(others) > 20 + 0.1 * numbers[-1]:
                raise InputError(
                    f"line {others[-1]}: a serial log of name=value needs the same names in each "
                    f"line, here {', '.join(_PAIR.findall(line))}; print all values in one line"
                )
            yield Cells([values.filter(fits).field(group) for group in groups], numbers[fits])
            lines_before += len(lines)
        if others:
            warnings.warn(
                f"line {others[0]} is no whole row; {counted(len(others), 'such line')} left out",
                stacklevel=1,
            )

    return Table(names, [], cells())


def read_after_arrows(file: File, options: ReadOptions) -> Table:
    """Read the monitor's time as a first column of the table that the device printed."""
    row = _first_lines(file)[-1].partition("->")[2].strip()
    separator = next((mark for mark in "\t;|," if mark in row), " ")

    def plain(block: str) -> str:
        block = re.sub(_ARROW + r"(?=[-+]?\.?\d)", rf"\1{separator}", block)
        header = rf"(?=[A-Za-z](?:[^\n{separator}]*[{separator}]){{2}})"
        return re.sub(_ARROW, "", re.sub(_ARROW + header, f"time{separator}", block))

    return text_table(map(plain, source.text_blocks(file.path, options.encoding)), options)
