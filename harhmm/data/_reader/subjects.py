"""Identify subjects from paths, and detect names that may belong to one person."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from harhmm._errors import InputError, require_choice
from harhmm.data._reader.names import sensor_in, words
from harhmm.data._recording import Recording
from harhmm.data._windows import natural_order

FILE_NAME, FOLDER_NAME = "the file's name", "the folder's name"
_BY_WORD = re.compile(r"(?i)(?<![a-z])(?:subject|subj|sub|user|participant|person)[ _-]?0*(\d+)")
_BY_LETTER = re.compile(r"(?i)(?:(?<![a-z])[sp]|(?<![a-z\d'])[sp][ _-])0*(\d+)")
# A date, with its time and offset from UTC (P0100 in the mHealth format); a rate; a phone.
_OTHER_NUMBERS = re.compile(
    r"(?i)(?<![a-z\d])(19|20)\d\d([-_.]?)(0[1-9]|1[0-2])\2[0-3]\d"
    r"([-_.T ]?\d\d([-_.:]?\d\d){1,2}([-_.]?\d{3})?([-_.]?[PM](0\d|1[0-4])(00|30|45))?)?(?!\d)"
    r"|\d+([.,]\d+)? ?k?hz|(galaxy|samsung|huawei|sm)[ _-]?[sp][ _-]?\d+"
)
_SESSION_TAG = (
    r"days?|d|night|week|session|sess|ses|visit|run|trial|take|rep|part|rec|recording|exp|"
    r"(mon|tues|wednes|thurs|fri|satur|sun)day|morning|afternoon|evening|am|pm|pre|post|"
    r"left|right|train|test|copy"
)
# Before a number, these make the code of an activity, as in `a01` or `class_2`.
_CODE_PREFIX = r"(?i)[a-z]|act|activity|action|class|label|exercise|gesture|task"
_MAX_LISTED = 40


def _number_in(path: Path) -> str:
    text = _OTHER_NUMBERS.sub("#", path.as_posix())
    match = _BY_WORD.search(text) or _BY_LETTER.search(text)
    return match[1] if match else ""


def numbers_are_subjects(paths: Sequence[Path]) -> bool:
    """Whether numbers name the subjects. A code such as `S7` in every folder's files does not."""
    folders = {path.parts[0] for path in paths if len(path.parts) > 1}
    if len(folders) < 2 or len(set(map(_number_in, paths))) > 1:
        return True
    return any(_BY_WORD.search(str(path)) or _BY_LETTER.match(path.name) for path in paths)


def from_path(numbered: Path, name: Path, activity: str = "") -> tuple[str, str]:
    """Return the subject and its source: a number as in `user07.csv`, a folder, or the file.

    Args:
        numbered: the path in which to look for a number.
        name: the recording's path below the corpus, without the words that name its sensors.
        activity: the label that the path gives. It is no subject, nor is the number of its take.
    """
    others = (part for part in numbered.parts if part.partition(".")[0] != activity)
    if number := _number_in(Path(*others) if activity else numbered):
        return number, "a number in the path"
    # A folder named 1 takes nothing from the name kid1.
    ignored = "" if activity.isdecimal() and activity in name.parts else activity
    for index, part in enumerate(name.parts):
        is_file, subject = index == len(name.parts) - 1, part.partition(".")[0]
        if activity:
            subject = "" if part == activity else _besides(ignored, subject, is_file)
        if subject:
            return subject, FILE_NAME if is_file else FOLDER_NAME
    return "", FOLDER_NAME


def from_folder(folder: Path, activity: str) -> str:
    """Name the one subject of a folder or an archive, passing over a name that is the activity."""
    folder = folder.resolve() if folder.name == ".." else folder.absolute()  # links keep names
    names = (path.stem for path in (folder, *folder.parents))
    others = (name for name in names if not activity or _besides(activity, name, False))
    return next(others, "")


def _besides(activity: str, name: str, is_file: bool) -> str:
    """Return what a name says besides the activity, the take and the sensor."""
    parts = words(activity)  # its number counts only beside its words
    ignored = "|".join(filter(None, [" ".join(parts), *filter(str.isalpha, parts), _SESSION_TAG]))
    text = " ".join(words(_OTHER_NUMBERS.sub(" ", name)))
    rest = re.sub(rf"\b({ignored})\b( \d+)?", "", text)
    left = sensor_in(rest.split())[1]
    if is_file and all(map(str.isdigit, left)):
        return ""
    return name if left == words(name) else "_".join(left)


def activity_in(label_from: str | None, *paths: Path) -> str:
    """Find the activity in the first of the paths that shows one; empty without `label_from`."""
    for path in paths if label_from else ():
        with suppress(InputError):  # it is reported when the recording is labelled
            return activity_from_path(str(label_from), path)
    return ""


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
            more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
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
    if label_from == "folder":
        activity = path.parent.name
    elif label_from == "file":
        name = path.name.partition(".")[0]
        activity = re.sub(r"[ _-]*\d+$", "", name)  # the number of the take
        activity = name if re.fullmatch(_CODE_PREFIX, activity) else activity
    else:
        found = re.search(label_from, path.as_posix())
        activity = (found[1] if found.re.groups else found[0]) if found else ""
    if not activity:
        raise InputError(f"label_from={label_from} finds no activity in {path.as_posix()!r}")
    return activity
