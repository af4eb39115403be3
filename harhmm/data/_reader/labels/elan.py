"""Read ELAN's `.eaf` files and its exports as delimited text."""

import re
import warnings
from dataclasses import replace
from itertools import product
from xml.etree import ElementTree

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NoSensorsError, counted
from harhmm._types import Array
from harhmm.data._clock import epoch_unit
from harhmm.data._reader.labels import label_table
from harhmm.data._reader.labels.label_file import LabelFile
from harhmm.data._reader.labels.label_table import Annotations, Row

# A header names the times in the user's language, but their formats always alike.
_TIME_NAME = re.compile(r"(.+) - (hh:mm:ss\.ms|ss\.msec|msec|PAL.*|NTSC.*)")
_FORMATS = {
    "clock": r"\d{2,3}:\d\d:\d\d\.\d{3}",
    "frames": r"\d\d:\d\d:\d\d[:;]\d\d",
    "whole": r"\d{1,15}",
    "decimal": r"\d{1,15}([.,]\d+(E-?\d)?)?",
}
_PROBED_ROWS = 200


def read_eaf(file: LabelFile) -> Annotations | None:
    """Read the tiers with times of their own; one that refers to them only if it is needed."""
    if file.kind != "xml":
        return None
    text, options = file.text, file.options
    if "<!ENTITY" in text:
        raise InputError("is XML that defines entities, which ELAN's does not")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"not whole XML ({error})") from None
    if root.tag != "ANNOTATION_DOCUMENT":
        raise NoSensorsError("is XML, but not ELAN's")
    if "model-labelled" in root.get("AUTHOR", ""):
        warnings.warn("is model-labelled, except where someone has corrected it", stacklevel=1)
    spans = _spans(root)
    found = [
        (annotation, value, tier.get("TIER_ID"))
        for tier in root.iter("TIER")
        for annotation in tier.iterfind("ANNOTATION/*")
        if (value := annotation.findtext("ANNOTATION_VALUE"))
    ]
    own = [a for a in found if a[0].tag == "ALIGNABLE_ANNOTATION" or a[2] == options.label_tier]
    if options.label_tier not in (None, *(tier for *_, tier in own)):
        own = found  # so that the refusal lists every tier
    records = [(*spans.get(a, (None, None)), value, tier) for a, value, tier in own or found]
    timed = [record for record in records if record[0] and record[1]]
    if lost := len(records) - len(timed):
        warnings.warn(f"{counted(lost, 'annotation')} without times left out", stacklevel=1)
    table = label_table.of_records(["start (ms)", "end (ms)", "activity", "tier"], timed, options)
    return replace(table, from_start=True, offsets=_offsets(root))


def _spans(root: ElementTree.Element) -> dict[ElementTree.Element, tuple[str | None, ...]]:
    """Return each annotation's start and end. One that alone refers to another has its times."""
    slots = {slot.get("TIME_SLOT_ID"): slot.get("TIME_VALUE") for slot in root.iter("TIME_SLOT")}
    spans = {
        a: tuple(slots.get(a.get(f"TIME_SLOT_REF{n}")) for n in (1, 2))
        for a in root.iter("ALIGNABLE_ANNOTATION")
    }
    by_id = {a.get("ANNOTATION_ID"): span for a, span in spans.items()}
    for tier in root.iter("TIER"):
        children = list(tier.iter("REF_ANNOTATION"))
        divided = {a.get("ANNOTATION_REF") for a in children if a.get("PREVIOUS_ANNOTATION")}
        for child in children:
            if (parent := child.get("ANNOTATION_REF")) in by_id and parent not in divided:
                spans[child] = by_id[child.get("ANNOTATION_ID")] = by_id[parent]
    return spans


def _offsets(root: ElementTree.Element) -> dict[str, float]:
    """Return the offset in seconds of each linked table of samples."""

    def offset(link: ElementTree.Element) -> float:
        if not re.fullmatch(r"-?\d{1,15}", origin := link.get("TIME_ORIGIN") or "0"):
            raise InputError(f"its TIME_ORIGIN {origin[:20]!r} is no number of milliseconds")
        return int(origin) / 1000

    links = {link.get("LINK_URL", ""): link for link in root.iter("LINKED_FILE_DESCRIPTOR")}
    offsets = {u: offset(links[u]) for u in links if re.search(r"(?i)\.(csv|tsv|txt|log)$", u)}
    media = root.find("HEADER/MEDIA_DESCRIPTOR")
    if not offsets and media is not None and offset(media):
        warnings.warn(
            f"its time 0 is second {offset(media):g} of the video, and is read as the first "
            "sample; if that is wrong, link the sensor file in ELAN and give it an offset",
            stacklevel=1,
        )
    return offsets


def read_text(export: LabelFile) -> Annotations | None:
    """Read an export with a row for each annotation or a column for each tier, if it is one."""
    rows, options = export.rows, export.options
    if not rows or export.has_header_in_comment:
        return None
    files, file, body = list[str](), "", list[Row]()
    for row in rows:
        if not any(row.cells[1:]) and row.cells[0].endswith(".eaf"):  # heads that file's rows
            file = row.cells[0].lstrip("#")
        elif not row.cells[0].startswith("#"):
            body.append(row)
            files.append(file)
    rate = None
    if len(body) > 1 and (first := _TIME_NAME.fullmatch(body[0].cells[0])):
        rate = 30 if "NTSC" in first[2] else 50 if "50" in first[2] else 25
        if re.search(r"\b(activity|label)\b", str(options.label_columns)):
            return None  # the user has chosen the columns of an ordinary table
        names, body = _by_tier(body[0].cells, body[1:], files[1:])
    elif body and (names := _guessed_names([row.cells for row in body[:_PROBED_ROWS]], options)):
        if file and "recording" not in names:
            body = [
                Row(line, [*(cells + [""] * len(names))[: len(names)], name])
                for (line, cells), name in zip(body, files, strict=True)
            ]
            names.append("recording")
    else:
        return None
    if body and (coded := [n for n, name in enumerate(names) if name.endswith("(frames)")]):
        _frames_to_seconds(body, coded, rate)
        names = [name.replace("(frames)", "(s)") for name in names]
    return replace(label_table.of_rows(names, body, options), from_start=True)


def _by_tier(header: list[str], rows: list[Row], files: list[str]) -> tuple[list[str], list[Row]]:
    """Turn a column for each tier into a row for each annotation."""
    times = [match for name in header if (match := _TIME_NAME.fullmatch(name))]
    second = len({match[2] for match in times})  # each time comes in every chosen format
    if second >= len(times):
        raise InputError("has no end times; export them too")
    unit = {"msec": "ms", "ss.msec": "s", "hh:mm:ss.ms": "s"}.get(times[0][2], "frames")
    length = "duration" if re.match(r"(?i)dur|dauer", times[second][1]) else "end"
    others = range(len(times), len(header))
    named = [n for n in others if re.fullmatch(r"(?i)file ?(name|path)?", header[n])]
    melted = []
    for (line, cells), file in zip(rows, files, strict=True):
        cells = cells + [""] * (len(header) - len(cells))
        source = cells[named[0]] if named else ""
        melted += [
            Row(line, [cells[0], cells[second], cells[n], header[n], source or file])
            for n in others
            if n not in named and cells[n]
        ]
    return [f"start ({unit})", f"{length} ({unit})", "activity", "tier", "recording"], melted


def _format(cells: list[str]) -> str:
    return next((f for f, p in _FORMATS.items() if all(re.fullmatch(p, c) for c in cells)), "")


def _values(cells: list[str]) -> Array:
    """Return the numbers; for a clock its seconds, and for a time code its whole seconds."""
    parts = np.array([re.split("[:;]", cell.replace(",", "."))[:3] for cell in cells], float)
    return np.asarray(parts @ [3600, 60, 1][-parts.shape[1] :])


def _guessed_names(rows: list[list[str]], options: ReadOptions) -> list[str]:
    """Name the columns of an export without a header; none if the rows do not look like one.

    A tier and a participant may come first. The begin, the end and perhaps the duration follow,
    each in up to four formats, then the annotation, and perhaps its description and its file.
    """
    width = max(map(len, rows))
    columns = [[row[n] if n < len(row) else "" for row in rows] for n in range(min(width, 20))]
    formats = [_format(column) for column in columns]
    values = {n: _values(columns[n]) for n, form in enumerate(formats) if form}

    def is_same_time(a: int, b: int) -> bool:
        if formats[b] == "frames":
            return formats[a] != "frames"
        scales = (1, 1000) if formats[a] == "clock" else (1000,)
        return any(np.allclose(values[a], values[b] / s, rtol=0, atol=2e-3) for s in scales)

    for each, count, first in product((4, 3, 2, 1), (3, 2), (2, 1, 0)):
        leads, after = range(first, first + each * count, each), first + each * count
        if after >= len(columns) or after == 2 or not all(formats[first:after]):
            continue
        start, end, last = values[first], values[first + each], values[leads[-1]]
        slack = 1.5 if formats[first] == "frames" else 2e-3
        if (
            all(is_same_time(lead, lead + n) for lead in leads for n in range(1, each))
            and (end >= start).all()
            and (count == 2 or np.allclose(end - start, last, rtol=0, atol=slack))
            and not (first and formats[0])  # a tier's name is no time
        ):
            break
    else:
        return []
    unit = " (frames)" if formats[first] == "frames" else ""
    is_whole = {formats[lead] for lead in leads} == {"whole"}
    if is_whole and first == 0 and each == 1:
        return []  # any table of start, end and duration looks so
    if is_whole and end.max() >= 1000 and not epoch_unit(start.min()):
        unit = " (ms)"
        if options.label_time_unit is None:
            warnings.warn(
                "its whole numbers are read as ELAN's milliseconds; the option label_time_unit "
                "says otherwise",
                stacklevel=1,
            )
    names = ["tier" if first else "-", *["-"] * (width - 1)]
    names[first], names[first + each], names[after] = f"start{unit}", f"end{unit}", "activity"
    for place in range(after + 1, len(columns)):
        if all(cell.endswith(".eaf") for cell in columns[place]) and "recording" not in names:
            names[place] = "recording"
    return names


def _frames_to_seconds(rows: list[Row], places: list[int], rate: int | None) -> None:
    """Rewrite columns of time codes. Without a `rate`, take the lowest of ELAN's that fits."""
    cells = list(product(rows, places))
    codes = ["".join(row.cells[place : place + 1]) for row, place in cells]
    if _format(codes) != "frames":
        raise InputError("its time codes are not all hh:mm:ss:ff; export the times as ss.msec")
    frames = np.array([int(code[-2:]) for code in codes])
    if rate is None:
        rate = 25 if frames.max() < 25 else 30 if frames.max() < 30 else 50
        warnings.warn(f"its time codes are read at {rate} frames a second", stacklevel=1)
    for (row, place), seconds in zip(cells, _values(codes) + frames / rate, strict=True):
        row.cells[place] = f"{seconds:.3f}"
