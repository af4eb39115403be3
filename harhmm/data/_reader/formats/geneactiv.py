"""GENEActiv's `.bin`: a header in text, and then pages of 300 samples in hexadecimal.

A sample is four numbers of 12 bits: x, y, z, and one for the light and the button. The text follows
the conventions of the computer that wrote it, such as a decimal comma.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.formats import dumps
from harhmm.data._reader.formats.dumps import Part
from harhmm.data._reader.tables.source import File

_MARK = b"Recorded Data"
_MAX_HEADER_BYTES = 1 << 16
_PAGE_SAMPLES, _SAMPLE_DIGITS = 300, 12
_PAGE_DIGITS = _PAGE_SAMPLES * _SAMPLE_DIGITS
_STAMP = re.compile(
    rb"Page Time: *((?:19|20|21)\d\d)\D(\d\d?)\D(\d\d?) "
    rb"(\d\d?)\D(\d\d?)\D(\d\d?)(?:[:.,](\d{1,3}))?\s"
)
_RATE = re.compile(rb"Measurement Frequency: *([1-9]\d{0,3}(?:[.,]\d+)?)(?: *Hz)?\s")
_SECOND = 10**9
_MAX_CORRECTION = 0.02  # of a page's length, by which the next page may move toward its stamp


class _Page(NamedTuple):
    start: int  # nanoseconds
    length: int  # nanoseconds, of a whole page
    digits: bytes


def _texts(file: IO[bytes], rest: bytes) -> Iterator[bytes]:
    """Yield the text of each page. `rest` was read already, and follows the first page's mark."""
    while more := file.read(dumps.PART_BYTES):
        *texts, rest = (rest + more).split(_MARK)
        if len(rest) > dumps.PART_BYTES + _MAX_HEADER_BYTES:
            raise InputError("not a whole GENEActiv file (a page has no end)")
        yield from texts
    yield from rest.split(_MARK)


def _page(text: bytes) -> _Page | None:
    """Parse a page, which starts at its stamp. Return None if it is damaged."""
    if not ((stamp := _STAMP.search(text)) and (rate := _RATE.search(text))):
        return None
    digits = text[rate.end() :].strip(b"\0 \t\r\n")
    is_cut_off = len(digits) < _PAGE_DIGITS and text.endswith(digits)
    if digits.translate(None, b"0123456789ABCDEFabcdef") or len(digits) > _PAGE_DIGITS:
        return None
    if len(digits) % _SAMPLE_DIGITS and not is_cut_off:  # digits were lost, but where is unknown
        return None
    year, month, day, hour, minute, second, milli = map(int, stamp.groups(b"0"))
    try:
        moment = datetime(year, month, day, hour, minute, second, milli * 1000)
    except ValueError:
        return None
    start = (moment - datetime(1970, 1, 1)) // timedelta(microseconds=1) * 1000
    # The stated 66.7 and 85.7 Hz are rounded: those pages last 4.5 and 3.5 s.
    length = round(100 * _PAGE_SAMPLES / float(rate[1].replace(b",", b"."))) * _SECOND // 100
    return _Page(start, length, digits[: len(digits) // _SAMPLE_DIGITS * _SAMPLE_DIGITS])


def _joined(pages: Iterator[_Page | None]) -> Iterator[_Page | None]:
    """Start each page where the last one ended, unless its stamp is more than a second away.

    Some devices cut their stamps to the second, so that pages would overlap or leave gaps.
    """
    end = None
    for page, following in pairwise(chain(pages, [None])):
        if page is None:
            end = None
            yield None
            continue
        start = page.start
        latest = start + (_SECOND - 1 if start % _SECOND == 0 else 0)
        if end is not None and abs(error := min(max(end, start), latest) - end) <= _SECOND:
            limit = int(_MAX_CORRECTION * page.length)
            start = end + min(max(error, -limit), limit)
        elif following is not None and start < following.start - page.length <= latest:
            start = following.start - page.length
        end = start + page.length
        yield page._replace(start=start)


def _calibration(header: bytes, key: str) -> Array:
    """Return the "gain" or the "offset" of each axis, in hundredths of a count."""
    found = [re.search(rf"\n{axis} {key}: *(-?\d{{1,9}})".encode(), header) for axis in "xyz"]
    values = np.array([int(match[1]) for match in found if match], np.float32)
    if len(values) < 3 or (key == "gain" and not values.all()):
        raise InputError(f"not a whole GENEActiv file (its header lacks an axis's {key})")
    return values


def _parts(path: Path) -> Iterator[Part]:
    """Decode a `.bin` file part by part."""
    with path.open("rb") as file:
        header, mark, rest = file.read(_MAX_HEADER_BYTES).partition(_MARK)
        if not mark:
            return
        gain, offset = _calibration(header, "gain"), _calibration(header, "offset")
        pages = _joined(map(_page, _texts(file, rest)))
        while batch := list(islice(pages, dumps.PART_BYTES // _PAGE_DIGITS)):
            kept = [page for page in batch if page is not None]
            sizes = np.array([len(page.digits) // _SAMPLE_DIGITS for page in kept], np.int64)
            starts = np.array([page.start for page in kept], np.int64)
            rates = np.array([_PAGE_SAMPLES * _SECOND / page.length for page in kept])
            counts = dumps.twelve_bit(b"".join(page.digits for page in kept)).reshape(-1, 4)
            yield Part(
                dumps.sample_times(starts, sizes, rates),
                (counts[:, :3] * np.float32(100) - offset) / gain,
                len(batch) - int((sizes == _PAGE_SAMPLES).sum()),
            )


def read(file: File, _: ReadOptions) -> Iterator[Draft]:
    """Read the recording in pieces."""
    return dumps.drafts(_parts(file.path), str(file.path))
