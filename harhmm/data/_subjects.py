"""Who wore the sensors: from paths, from a pattern, and whether two names may be one person."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from harhmm._errors import InputError
from harhmm.data._reader.columns import words
from harhmm.data._recording import Recording
from harhmm.data._windows import natural_order

FILE_NAME, FOLDER_NAME = "the file's name", "the folder's name"
_NUMBERED = re.compile(
    r"(?i)(?<![a-z])(?:subject|subj|sub|user|participant|person|[sp])[ _-]?0*(\d+)"
)
_OCCASION = (
    r"days?|d|night|week|session|sess|ses|visit|run|trial|take|rep|part|rec|recording|exp|"
    r"(mon|tues|wednes|thurs|fri|satur|sun)day|morning|afternoon|evening|am|pm|pre|post|"
    r"left|right|train|test|copy"
)
_SHOWN = 40


def from_path(relative: Path) -> tuple[str, str]:
    """The subject and its origin: a number as in `user07_walk.csv`, the top folder, or the file."""
    if named := _NUMBERED.search(str(relative)):
        return named[1], "a number in the path"
    if not relative.parts:
        return "", FOLDER_NAME
    return relative.parts[0].partition(".")[0], FILE_NAME if len(
        relative.parts
    ) == 1 else FOLDER_NAME


def from_pattern(pattern: str, relative: str) -> tuple[str, str]:
    """The same, from the pattern's first group, or else all that it matches."""
    found = re.search(pattern, relative) or re.search(pattern, relative.rpartition("/")[2])
    if found is None or not (subject := found[min(1, found.re.groups)]):
        raise InputError(f"the option subject_pattern {pattern!r} finds nothing in {relative!r}")
    return subject, "the option subject_pattern"


def _people(names: Iterable[str]) -> list[list[str]]:
    """Groups of names that differ only in an occasion, or only after their first word."""
    groups = defaultdict(list)
    for name in (names := natural_order(names)):
        text = re.sub(r"\d{4}[-_]?\d\d[-_]?\d\d([-_T ]?\d\d([-_:]?\d\d){1,2})?", " ", name)
        key = re.sub(rf"\b({_OCCASION})\b( \d+)?", "", " ".join(words(text))).split()
        groups[tuple(key)].append(name)
    if len(groups) == len(names):
        groups = defaultdict(list)
        for name in names:
            groups[tuple(words(re.split(r"[ _-]|(?<=\D{3})\d", name)[0]))].append(name)
        if len(groups) == 1:  # the first word is the study's
            return []
    return [group for key, group in groups.items() if key and len(group) > 1]


class Subjects:
    """Who the recordings that pass through `watch` are of, and where that came from."""

    def __init__(self) -> None:
        self._origins: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))

    def watch(self, recordings: Iterable[Recording]) -> Iterator[Recording]:
        """The same recordings. After the last, warn if names suggest one person."""
        for recording in recordings:
            self._origins[recording.subject_from or "the data set"][recording.subject] += 1
            yield recording
        guessed = [name for key in (FILE_NAME, FOLDER_NAME) for name in self._origins.get(key, ())]
        if groups := _people(guessed):
            warnings.warn(
                f"{' and '.join(groups[0][:3])} count as different people, but may be one, who "
                "would then be both trained and tested on; say where the subject stands in a path "
                "with the option subject_pattern, such as '^[a-z]+'",
                stacklevel=2,
            )

    def facts(self) -> dict[str, str]:
        """For each origin, the subjects with their number of recordings."""
        facts = {}
        for origin, counts in self._origins.items():
            names = [f"{name} ({counts[name]})" for name in natural_order(counts)]
            more = f" and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)
            facts[f"from {origin}"] = ", ".join(names[:_SHOWN]) + more
        return facts
