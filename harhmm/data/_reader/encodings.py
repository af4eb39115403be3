"""Decide how a text's bytes are decoded."""

import codecs
import re
import unicodedata
import warnings
from functools import lru_cache

from harhmm._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
# What Windows-1252 makes of other code pages: runs of accents, signs in the middle of words, and
# letters that Western languages hardly use, or only at the end of a word.
_SIGNS = bytes([*range(0x81, 0x8A), 0x8B, 0x98, 0x9B, 0xA4, 0xA5, 0xA6, 0xA8, 0xAC, 0xAF, 0xB8])
_ODD = _SIGNS.decode("cp1252", "replace") + "¹¼¾ýþð"
_FOREIGN = re.compile(
    rf"[À-ÖØ-öø-ÿ]{{3}}|^(?!éé)[^\0-\x7f°µ²³±·]{{2,}}$|[{_ODD}£ÝÞÐ]\w|\w[{_ODD}¿¡]|"
    r"[ìòù][a-z]|[a-z]³[a-z]|õ(?!e)|º[a-z]{2}"
)


@lru_cache(1024)
def _is_western(word: bytes) -> bool:
    return not _FOREIGN.search(word.decode("cp1252", "replace"))


def _likeliest(text: bytes) -> str | None:
    from charset_normalizer import from_bytes

    words = dict.fromkeys(word for word in _WORD.findall(text) if not word.isascii())
    best = from_bytes(b" ".join(list(words) * 8), cp_exclusion=["cp1252"]).best()
    return None if best is None else best.encoding


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows-1252 if that gives Western words.

    A few labels are too little text to tell other code pages apart, so those are refused.
    """
    assert isinstance(error, UnicodeDecodeError)
    text, near = (
        bytes(error.object[max(0, error.start - 40) : error.end + 40]),
        min(40, error.start),
    )
    word = next(found[0] for found in _WORD.finditer(text) if found.end() > near)
    if not _is_western(word):
        guess = _likeliest(bytes(error.object))
        raise InputError(
            f"{word[:20]!r} is neither UTF-8 nor Western text; give the option encoding"
            + f" (perhaps {guess})" * bool(guess)
        )
    warnings.warn(
        "text that is not UTF-8 was read as Windows-1252; the option encoding changes that",
        stacklevel=1,
    )
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("harhmm.windows", _as_windows)


def note_if_garbled(name: str) -> None:
    """Two-byte code pages can be valid UTF-8 by chance, and then give a jumble of alphabets."""
    for word in () if name.isascii() else name.split():
        signs = [sign for sign in word if "\x7f" < sign < "\u0800"]
        alphabets = {unicodedata.name(s, "?").split()[0] for s in signs if s >= "\u0370"}
        if len(alphabets) > 1 or (alphabets and sum(sign < "\xc0" for sign in signs) > 1):
            warnings.warn(f"{name!r} looks garbled; see the option encoding", stacklevel=1)
            return


def decoding(head: bytes, encoding: str | None) -> tuple[str, str]:
    """The encoding and error handler for text that starts with `head`."""
    for mark, marked in _MARKS:
        if head.startswith(mark):
            if encoding and not codecs.lookup(encoding).name.startswith(
                marked.removesuffix("-sig")
            ):
                warnings.warn(f"is marked as {marked}, and cannot be {encoding}", stacklevel=1)
            return marked, "harhmm.windows" if marked == "utf-8-sig" else "strict"
    if encoding:
        return encoding, "strict"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > 0.35 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le", "strict"
    if sum(byte < 9 or 14 <= byte < 26 for byte in head.replace(b"\0", b"")) > 0.02 * len(head):
        raise InputError(
            "not a text, Parquet or xlsx file, nor a dump of a known device; export the recording "
            "as CSV"
        )
    return "utf-8", "harhmm.windows"
