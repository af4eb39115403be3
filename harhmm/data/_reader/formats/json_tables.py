"""Tables from JSON: lists of samples, of packets of samples, or of each column's values."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from harhmm._errors import InputError, NoSensorsError
from harhmm.data._reader import limits
from harhmm.data._reader.names import parse_column

_MAX_DEPTH, _MAX_ROW_DEPTH = 8, 32
_MAX_TABLES, _MAX_SCALARS, _MAX_SCALAR_CHARS = 1000, 200, 400
# Movesense's names stand for these units.
_STATED_UNITS = {"ArrayAcc": "m/s^2", "ArrayGyro": "deg/s", "ArrayMagn": "uT"}
_Table = tuple[pd.DataFrame, list[list[str]]]


def parsed(text: str) -> Any:
    """Parse one JSON document, or JSON Lines into a list."""
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            lines = re.findall(r"\S[^\n]*", text)
            return json.loads(f"[{','.join(lines)}]")
    except json.JSONDecodeError as error:
        raise InputError(f"not whole JSON: {error.msg} at character {error.pos:,}") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"this JSON cannot be read ({str(error)[:60]})") from None


def frames(document: Any) -> list[_Table]:
    """Find each table in the document, with the scalars around it as lines of a preamble."""
    if not (found := list(islice(_search(document, "", [], 0), _MAX_TABLES + 1))):
        raise NoSensorsError("is JSON without a list of samples or packets")
    if len(found) > _MAX_TABLES:
        raise InputError(f"has more than {_MAX_TABLES:,} lists; write the samples as one list")
    return found


def _width(records: list[dict[str, Any]], depth: int = 0) -> int:
    """Count the columns that these objects make, and refuse too many before they are made."""
    if depth > _MAX_ROW_DEPTH:
        raise InputError(f"has objects that are nested more than {_MAX_ROW_DEPTH} deep")
    names, nested = set[str]().union(*records), defaultdict(list)
    limits.check_columns(len(names))
    for record in records:
        for name, value in record.items():
            if isinstance(value, dict):
                nested[name].append(value)
    width = len(names) - len(nested)
    for children in nested.values():
        limits.check_columns(width := width + _width(children, depth + 1))
    return width


def _of_objects(records: list[dict[str, Any]]) -> pd.DataFrame:
    _width(records)
    return pd.json_normalize(records)


def _of_lists(rows: list[list[Any]]) -> pd.DataFrame:
    limits.check_columns(max(map(len, rows)))
    return pd.DataFrame(rows)


def _is_list_of(value: Any, kinds: Any) -> bool:
    return isinstance(value, list) and len(value) > 0 and all(isinstance(v, kinds) for v in value)


def _is_column(value: Any) -> bool:
    return _is_list_of(value, int | float | str | None)


def _search(node: Any, key: str, above: list[list[str]], depth: int) -> Iterator[_Table]:
    if _is_list_of(node, dict):
        yield from ((table, above) for table in _records(_of_objects(node), key))
    elif _is_list_of(node, list):
        yield _of_lists(node), [[key[:_MAX_SCALAR_CHARS]], *above]
    elif isinstance(node, dict) and depth < _MAX_DEPTH:
        scalars = {name: v for name, v in node.items() if isinstance(v, int | float | str)}
        lines = ([name.replace("_", " "), str(value)] for name, value in scalars.items())
        short = (line for line in lines if sum(map(len, line)) < _MAX_SCALAR_CHARS)
        above = [*islice(short, _MAX_SCALARS), *above]
        columns = {name: value for name, value in node.items() if _is_column(value)}
        names = _column_names(node)
        if len(columns) > 2 and len(set(map(len, columns.values()))) == 1:
            limits.check_columns(len(columns))
            yield _prefixed(pd.DataFrame(columns), key), above
            return
        for name, value in node.items():
            if _is_list_of(value, list) and names and len(value[0]) == len(names):
                yield _of_lists(value).iloc[:, : len(names)].set_axis(names, axis=1), above
            else:
                yield from _search(value, name, above, depth + 1)


def _column_names(node: dict[str, Any]) -> list[str]:
    """Find names for rows that are bare lists: strings, or objects with a name and units."""
    for value in node.values():
        if _is_list_of(value, dict) and all("name" in item for item in value):
            return [f"{i['name']} ({i.get('units', i.get('unit', ''))})" for i in value]
        if _is_list_of(value, str):
            return list(value)
    return []


def _prefixed(table: pd.DataFrame, key: str) -> pd.DataFrame:
    """Prefix bare axis columns with the key of the list that holds them."""
    unit = _STATED_UNITS.get(key.rpartition(".")[2])
    bare = [name for name in table.columns if str(name).lower() in ("x", "y", "z")]
    if not parse_column(0, f"{key}.x").sensor:
        return table if unit or parse_column(0, f"{key}.x").role else table.drop(columns=bare)
    return table.rename(columns={a: f"{key}.{a} ({unit})" if unit else f"{key}.{a}" for a in bare})


def _records(table: pd.DataFrame, key: str) -> Iterator[pd.DataFrame]:
    """Yield the table of samples, and one for each list in packets, with the packets' fields."""
    firsts = {name: column.dropna().iloc[0] for name, column in table.items() if column.count()}
    lists = {name: first for name, first in firsts.items() if isinstance(first, list)}
    scalars = table.drop(columns=list(lists))
    packed = []
    for name, first in lists.items():
        rows = table[name].dropna()
        is_axis = parse_column(0, name).role in ("axis", "time")
        if _is_column(first) and len(first) == 3 and not is_axis:  # one sample's x, y and z
            scalars = scalars.join(_expand(rows, name))
        elif _is_column(first):
            packed.append(rows.explode().rename(name))
        else:
            samples = _expand(rows.explode().dropna(), name)
            yield _with_packet_fields(samples, scalars)
    if packed and len({len(column) for column in packed}) == 1:
        values = pd.DataFrame({column.name: column.to_numpy() for column in packed})
        yield _with_packet_fields(_prefixed(values.set_axis(packed[0].index), key), scalars)
    yield _prefixed(scalars, key)


def _expand(cells: pd.Series, name: str) -> pd.DataFrame:
    """Expand cells that are objects, or lists of x, y and z, into a column for each part."""
    values = cells.tolist()
    if _is_list_of(values, dict):
        parts = _of_objects(values)
    elif _is_list_of(values, list) and {len(value) for value in values} == {3}:
        parts = pd.DataFrame(values, columns=list("xyz"))
    else:
        return pd.DataFrame(index=cells.index)
    return _prefixed(parts.set_axis(cells.index), name)


def _with_packet_fields(samples: pd.DataFrame, packets: pd.DataFrame) -> pd.DataFrame:
    """Add to each sample the fields of its packet that it lacks."""
    shared = packets.loc[samples.index].drop(columns=samples.columns, errors="ignore")
    roles = [parse_column(0, str(name)).role for name in shared.columns]
    shared = shared.loc[:, [role != "axis" for role in roles]]
    return pd.concat([part.reset_index(drop=True) for part in (samples, shared)], axis=1)
