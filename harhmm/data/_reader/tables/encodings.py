"""Detect the character encoding of a text."""

import codecs
import re
import warnings
from functools import lru_cache

from harhmm._errors import InputError

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_WORD_END = re.compile(rb"[A-Za-z\x80-\xff]+\Z")
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
_UTF8 = re.compile(rb"[\xc2-\xf4][\x80-\xbf]")
_SAMPLE_BYTES = 1 << 16
# What Windows-1252 makes of other code pages: runs of accents, signs in the middle of words, and
# letters that Western languages hardly use, or only at the end of a word.
_SYMBOLS = bytes([*range(0x81, 0x8A), 0x8B, 0x98, 0x9B, 0xA4, 0xA5, 0xA6, 0xA8, 0xAC, 0xAF, 0xB8])
_UNLIKELY = _SYMBOLS.decode("cp1252", "replace") + "¹¼¾ýþð"
_MOJIBAKE = re.compile(
    rf"[À-ÖØ-öø-ÿ]{{3}}|^(?!éé)[^\0-\x7f°µ²³±·]{{2,}}$|[{_UNLIKELY}£ÝÞÐ]\w|\w[{_UNLIKELY}¿¡]|"
    r"[ìòù][a-z]|[a-z]³[a-z]|õ(?!e)|º[a-z]{2}"
)


@lru_cache(1024)
def _is_western(word: bytes) -> bool:
    return not _MOJIBAKE.search(word.decode("cp1252", "replace"))


def _guess_encoding(text: bytes) -> str | None:
    from charset_normalizer import from_bytes

    words = dict.fromkeys(word for word in _WORD.findall(text) if not word.isascii())
    best = from_bytes(b" ".join(list(words) * 8), cp_exclusion=["cp1252"]).best()
    return None if best is None else best.encoding


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that are not UTF-8 as Windows-1252, if that gives Western words.

    A few labels are too little text to tell other code pages apart, so those are refused.
    """
    assert isinstance(error, UnicodeDecodeError)
    data = bytes(error.object)
    # One call decodes up to where UTF-8 may resume, since a call for each byte is slow.
    resumes = _UTF8.search(data, error.end)
    end = resumes.start() if resumes else max(error.end, len(data) - 40)
    before = _WORD_END.search(data[max(0, error.start - 40) : error.start])
    after = _WORD.match(data, end, end + 40)
    text = (before[0] if before else b"") + data[error.start : end] + (after[0] if after else b"")
    for word in dict.fromkeys(_FOREIGN_WORD.findall(text)):
        if not _is_western(word):
            guess = _guess_encoding(data[max(0, error.start - 40) : error.start + _SAMPLE_BYTES])
            raise InputError(
                f"{word[:20]!r} is neither UTF-8 nor Western text; give the option encoding"
                + (f" (perhaps {guess})" if guess else "")
            )
    warnings.warn(
        "text that is not UTF-8 was read as Windows-1252; the option encoding changes that",
        stacklevel=1,
    )
    return data[error.start : end].decode("cp1252", "replace"), end


codecs.register_error("harhmm.windows", _decode_as_cp1252)


def decoding(head: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the encoding and the error handler for a text that starts with `head`."""
    for bom, declared in _BOMS:
        if head.startswith(bom):
            if encoding and not codecs.lookup(encoding).name.startswith(
                declared.removesuffix("-sig")
            ):
                warnings.warn(f"is marked as {declared}, and cannot be {encoding}", stacklevel=1)
            return declared, "harhmm.windows" if declared == "utf-8-sig" else "strict"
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
