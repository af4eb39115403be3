"""Identify subjects from paths, and detect names that may belong to one person."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from harhmm._errors import InputError, require_choice
from harhmm.data._reader.columns import words
from harhmm.data._recording import Recording
from harhmm.data._windows import natural_order

FILE_NAME, FOLDER_NAME = "the file's name", "the folder's name"
_NUMBERED = re.compile(
    r"(?i)(?<![a-z])(?:subject|subj|sub|user|participant|person|[sp])[ _-]?0*(\d+)"
)
_SESSION_TAG = (
    r"days?|d|night|week|session|sess|ses|visit|run|trial|take|rep|part|rec|recording|exp|"
    r"(mon|tues|wednes|thurs|fri|satur|sun)day|morning|afternoon|evening|am|pm|pre|post|"
    r"left|right|train|test|copy"
)
_MAX_LISTED = 40


def from_path(relative: Path) -> tuple[str, str]:
    """Return the subject and its source: a number as in `user07.csv`, a folder, or the file."""
    if match := _NUMBERED.search(str(relative)):
        return match[1], "a number in the path"
    if not relative.parts:
        return "", FOLDER_NAME
    origin = FILE_NAME if len(relative.parts) == 1 else FOLDER_NAME
    return relative.parts[0].partition(".")[0], origin


def from_pattern(pattern: str, relative: str) -> tuple[str, str]:
    """Return the subject, which is the first group or else the whole match, and its source."""
    match = re.search(pattern, relative) or re.search(pattern, relative.rpartition("/")[2])
    if match is None or not (subject := match[min(1, match.re.groups)]):
        raise InputError(f"the option subject_pattern {pattern!r} finds nothing in {relative!r}")
    return subject, "the option subject_pattern"


def _likely_same_person(names: Iterable[str]) -> list[list[str]]:
    """Group the names that differ only in a session's date or tag, or after their first word."""
    groups = defaultdict(list)
    for name in (names := natural_order(names)):
        text = re.sub(r"\d{4}[-_]?\d\d[-_]?\d\d([-_T ]?\d\d([-_:]?\d\d){1,2})?", " ", name)
        key = re.sub(rf"\b({_SESSION_TAG})\b( \d+)?", "", " ".join(words(text))).split()
        groups[tuple(key)].append(name)
    if len(groups) == len(names):
        groups = defaultdict(list)
        for name in names:
            groups[tuple(words(re.split(r"[ _-]|(?<=\D{3})\d", name)[0]))].append(name)
        if len(groups) == 1:  # a first word that all share names the study
            return []
    return [group for key, group in groups.items() if key and len(group) > 1]


class Subjects:
    """Counts the recordings of each subject, by where the subject's name came from."""

    def __init__(self) -> None:
        self._origins: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))

    def watch(self, recordings: Iterable[Recording]) -> Iterator[Recording]:
        """Yield and count the recordings. At the end, warn if two subjects may be one person."""
        for recording in recordings:
            self._origins[recording.subject_from or "the data set"][recording.subject] += 1
            yield recording
        guessed = [name for key in (FILE_NAME, FOLDER_NAME) for name in self._origins.get(key, ())]
        if groups := _likely_same_person(guessed):
            warnings.warn(
                f"{' and '.join(groups[0][:3])} count as different people, but may be one, who "
                "would then be both trained and tested on; say where the subject stands in a path "
                "with the option subject_pattern, such as '^[a-z]+'",
                stacklevel=2,
            )

    def facts(self) -> dict[str, str]:
        """List the subjects, with their numbers of recordings, for each source of names."""
        facts = {}
        for origin, counts in self._origins.items():
            names = [f"{name} ({counts[name]})" for name in natural_order(counts)]
            more = f" and {len(names) - _MAX_LISTED} more" * (len(names) > _MAX_LISTED)
            facts[f"from {origin}"] = ", ".join(names[:_MAX_LISTED]) + more
        return facts


def matching_subjects(wanted: Any, subjects: Sequence[str], key: str) -> list[str]:
    """Find the subjects that a setting names; 4 also names "04"."""

    def plain(name: object) -> str:
        return str(int(str(name))) if str(name).isdecimal() else str(name).casefold()

    known = {plain(subject): subject for subject in subjects}
    names = wanted if isinstance(wanted, list) else [wanted]
    for name in names:
        require_choice(f"subject in {key}", known.get(plain(name), name), subjects)
    return [known[plain(name)] for name in names]


def activity_from_path(label_from: str, path: Path) -> str:
    """Find the activity in a recording's path below the corpus, by the option `label_from`."""
    if label_from in ("file", "folder"):
        name = path.name.partition(".")[0] if label_from == "file" else path.parent.name
        activity = re.sub(r"[ _-]*\d+$", "", name)
    else:
        found = re.search(label_from, path.as_posix())
        activity = (found[1] if found.re.groups else found[0]) if found else ""
    if not activity:
        raise InputError(f"label_from={label_from} finds no activity in {path.as_posix()!r}")
    return activity
