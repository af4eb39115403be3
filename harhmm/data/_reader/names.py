"""What names say: the role, sensor and unit of a column, and the codes of labels and subjects."""

import re
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from harhmm._config.read_options import LONG_UNITS, TICKS, pairs
from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._recording import UNLABELLED
from harhmm.data._units import parse_unit
from harhmm.data._windows import activity_key

_SENSORS = {
    "gyro": r"gyr\w*|rot|rotation|rotational|angular|angvel|omega|giro\w*|drehrate",
    "mag": r"mag|magn|magnet\w*|compass",
    "gravity": r"grav|gravity",
    "acc": r"acc|acce?l\w*|acel\w*|acce|beschleunigung\w*|gforce",
}
_INITIALS = {
    "a": "acc",
    "ac": "acc",
    "gf": "acc",
    "gy": "gyro",
    "g": "gyro",
    "w": "gyro",
    "m": "mag",
    "b": "mag",
}
_ROTATION_AXES = {"roll": "x", "pitch": "y", "yaw": "z"}
_LINEAR = r"lin|linear\w*"
_LINEAR_IF_ADJACENT = ("user", "body", "dynamic", "free")  # unlike in `free_living_acc`
_FILLER = (
    r"axis|raw|data|value|values|sensor|rate|velocity|vel|field|total|calibrated|cal|attr|motion"
)
_OTHER_QUANTITY = r"quat\w*|ori|orient\w*|attitude|euler\w*|pressure|baro\w*|location|gps|matrix"
_STATISTIC = (
    r"min|minimum|max|maximum|range|sum|diff|std|stdev|stddev|sd|var|variance|cov|corr|rms|mad|iqr|"
    r"energy|entropy|skew\w*|kurt\w*|deviation|fft|dft|dct|psd|spectr\w*|"
    r"peaks?|percentile|quantile|quartile|zcr|crossings?|sma|auc|autocorr\w*|correlation|coef\w*"
)
_OTHER = (
    rf"{_OTHER_QUANTITY}|q|angle|vector|pos|position|displacement|bias|drift|offset|"
    r"jerk|torque|moment|gaze"
)
# In the words of a file's name: an accelerometer for impacts, or a turned copy of the main one.
SECOND_ACCELEROMETER = r"\b(high ?g|hi ?g|high range|wide range|[1-4]00 g|earth(?= acc))\b"
_SPEED = {"vel", "velocity", "speed"}
_MAX_NAME_CHARS = 200
_ROLES = {
    "subject": r"(subject|subj|user|participant|person|wearer|volunteer|patient)"
    r"( id| no| code| name| number)?|pid|uid",
    "activity": r"(activity|label|class|annotation|action|gt)( id| label| name| type| code)?"
    r"|activities|labels",
    "sensor": r"sensor( type| kind| code| name)?|type|kind|modality",
    "device": r"(device|imu|node|tag)( id| no| name| number)?|mac( address)?|placement"
    r"|sensor (id|no|number|position|location)|body (part|location|position)",
    "date": r"date|day|datum",
    "time": r".*\b(time\w*|\w*stamp|datetime|epoch|epoc|elapsed|clock"
    r"|zeit\w*|temps|tiempo|uptime|utc)\b.*"
    r"|t|ts|t (s|ms|us|ns)|ms|s|secs?|seconds|millis\w*|micros\w*|nanos\w*",
}
_NO_ROLE = {"zone", "timezone", "delta", "diff"}  # as in "time zone"
_TIME_UNITS = {unit: unit for unit in (*TICKS, *LONG_UNITS)} | {
    word: unit
    for unit, words in {
        "s": "sec secs second seconds",
        "ms": "msec millis millisecond milliseconds",
        "us": "μs usec micros microseconds",
        "ns": "nsec nanos nanoseconds",
        "min": "minutes",
        "h": "hours",
    }.items()
    for word in words.split()
}
_NO_LABEL = ("unlabelled", "unlabeled", "-1")


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        role: "axis", "extra", "time", "date", "subject", "activity", "sensor" or "device"; empty
            for one to ignore.
        place: where the sensor is worn, such as "wrist"; for other columns, the normalised name.
        explicit: whether the user named it, or its name says if it includes gravity.
    """

    index: int
    label: str  # as the file has it
    role: str = ""
    unit: str = ""
    sensor: str = ""
    axis: str = ""
    place: str = ""
    explicit: bool = False

    @property
    def channel(self) -> str:
        """The name by which models know it."""
        return "_".join(filter(None, (self.place, self.sensor, self.axis)))


def words(name: str) -> list[str]:
    """Split a name at camel case, digits and punctuation into unaccented lower-case words."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.findall(
        r"[^\W\d_]+|\d+",
        re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", plain).lower(),
    )


def is_statistic(parts: list[str]) -> bool:
    """Whether a column's words name a statistic of a window, other than an average."""
    return bool(re.search(rf"\b({_STATISTIC}|st dev)\b|\b[xyz] [pq] \d+$", " ".join(parts)))


def sensor_in(parts: list[str]) -> tuple[str, list[str]]:
    """Return the sensor type that the words name, if any, and the remaining words."""
    parts = [
        piece
        for part in parts
        for piece in re.sub(r"^(linear|lin|user|total|body)(?=acc)", r"\1 ", part).split()
    ]
    sensor = next(
        (s for s, pattern in _SENSORS.items() if any(re.fullmatch(pattern, p) for p in parts)), ""
    )
    consumed = [_FILLER, *_SENSORS.values()]
    if sensor == "gravity" and any(re.fullmatch(_SENSORS["acc"], part) for part in parts):
        # "acceleration including gravity", "acceleration without gravity"
        without = {"without", "excluding", "minus", "no"} & set(parts)
        sensor = (
            "linacc" if without else "acc" if {"with", "including", "incl"} & set(parts) else sensor
        )
        consumed.append("with|including|incl|without|excluding|minus|no")
    if sensor == "acc" and (linear := _linear_words(parts)):
        sensor, consumed = "linacc", [*consumed, *linear]
    return sensor, [part for part in parts if not re.fullmatch("|".join(consumed), part)]


def _linear_words(parts: list[str]) -> list[str]:
    """Find the words that say that an acceleration lacks gravity; `user07` is a subject."""
    padded = ["", *(part for part in parts if not re.fullmatch(_FILLER, part)), ""]
    return [
        word
        for before, word, after in zip(padded, padded[1:], padded[2:], strict=False)
        if re.fullmatch(_LINEAR, word)
        or (
            word in _LINEAR_IF_ADJACENT
            and not after.isdigit()
            and any(re.fullmatch(_SENSORS["acc"], other) for other in (before, after))
        )
    ]


def sensor_in_name(parts: list[str]) -> str | None:
    """Return the sensor that a file's name mentions, if any; None if it is another quantity."""
    sensor = sensor_in(parts)[0]
    if sensor in ("", "gyro") and (
        any(re.fullmatch(_OTHER_QUANTITY, part) for part in parts) or (sensor and "vector" in parts)
    ):
        return sensor if any(part.startswith("gyr") for part in parts) else None
    return sensor


def split_unit(label: str) -> tuple[str, str]:
    """Split a label into its name and its unit, which is in brackets or the last words."""
    if match := re.search(r"[(\[{<]((?:[^()\]}>]|\([^()]*\))*)[)\]}>]\s*$", label):
        return (
            (label, "")
            if match[1].lower() in "xyz" and match[1]
            else (label[: match.start()], match[1].strip())
        )
    for boundary in re.finditer(r"(?<=.)( in |[\s_/.,:-]+)", label):
        if parse_unit(label[boundary.end() :]) not in (None, "counts"):
            return label[: boundary.start()], label[boundary.end() :]
    return label, ""


def time_unit_in(label: str) -> str | None:
    """Return the unit of time that a column's name states, if any."""
    name, unit = split_unit(label.replace("ss.msec", "s"))  # ELAN's way to say seconds
    spelled = [unicodedata.normalize("NFKC", unit).lower(), *words(name)[::-1]]
    return next((_TIME_UNITS[word] for word in spelled if word in _TIME_UNITS), None)


def parse_column(index: int, label: str) -> Column:
    """Infer a column's role, sensor, axis and unit from its header cell."""
    name, unit = split_unit(label[-_MAX_NAME_CHARS:])
    parts = words(name)
    if sum(part in ("x", "y", "z") for part in parts) > 1:  # a chip's name, such as bmi26x
        parts = words(re.sub(r"(?i)(?<=\d)[xyz]+", "", name))
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, " ".join(parts)) and _NO_ROLE.isdisjoint(parts):
            return Column(index, label, role, time_unit_in(label[-_MAX_NAME_CHARS:]) or "")
    if parts == ["x"] and unit in TICKS:  # a plotting tool's export calls the time x
        return Column(index, label, "time", unit)
    if sensor_in(parts)[0] == "gyro" and not {"x", "y", "z"} & set(parts):
        parts = [_ROTATION_AXES.get(part, part) for part in parts]
    stems = "|".join([*_SENSORS.values(), *_INITIALS, r"(?:lin|linear|user|total|body)acc\w*"])
    if not {"x", "y", "z"} & set(parts):  # accx, ax, xacc
        parts = ["".join(parts)] if "".join(parts)[:-1] in _INITIALS else parts
        parts = " ".join(
            re.sub(rf"^({stems})([xyz])$|^([xyz])({stems}|axis)$", r"\1\4 \2\3", part)
            for part in parts
        ).split()
    axes = [part for part in parts if part in ("x", "y", "z")]
    angular_acc = "angular" in parts and any(re.fullmatch(_SENSORS["acc"], p) for p in parts)
    described = re.sub(r"\b(wide|full|high|low) range\b", "", " ".join(parts)).split()
    is_other = (
        is_statistic(described)
        or any(re.fullmatch(_OTHER, p) for p in described)
        or (not _SPEED.isdisjoint(parts) and not sensor_in(parts)[0] and not parse_unit(unit))
    )
    if len(axes) != 1 or angular_acc or is_other:
        return Column(index, label, place="_".join(words(name)), unit=unit)
    sensor, rest = sensor_in([part for part in parts if part != axes[0]])
    if not sensor and (initials := "".join(rest)) in _INITIALS:
        sensor, rest = _INITIALS[initials], []
    elif not sensor and rest[-1:] and rest[-1] in _INITIALS:
        sensor, rest = _INITIALS[rest[-1]], rest[:-1]
    return Column(index, label, "axis", unit, sensor, axes[0], "_".join(rest))


def parse_header(labels: list[str], renames: object) -> list[Column]:
    """Interpret a header and the option `columns`. A column that the user names is always read."""
    given = pairs(renames) if renames is not None else {}
    if isinstance(given, list):
        if not len(labels) - 1 <= len(given) <= len(labels):
            raise InputError(f"the option columns has {len(given)} names for {len(labels)} columns")
        chosen = dict(enumerate(given))
    else:
        spelled = [label.strip().casefold() for label in labels]
        if unknown := [old for old in given if old.casefold() not in spelled]:
            raise InputError(f"has no column {unknown[0]!r}; it has {', '.join(labels[:20])}")
        chosen = {spelled.index(old.casefold()): new for old, new in given.items()}
    columns = [parse_column(index, label) for index, label in enumerate(labels)]
    for index, name in chosen.items():
        new = parse_column(index, name)
        role = "" if name in ("", "-", "_") else new.role or "extra"
        if role in _ROLES:  # it replaces the column that was inferred for this role
            columns = [
                replace(c, role="") if c.role == role and c.index not in chosen else c
                for c in columns
            ]
        columns[index] = replace(
            new,
            role=role,
            unit=new.unit or columns[index].unit,
            label=labels[index] or name,
            place=new.place if role else "",
            explicit=True,
        )
    return columns


def _warn_if_garbled(name: str) -> None:
    """Warn if a name mixes alphabets, as a two-byte code page does when it passes for UTF-8."""
    for word in () if name.isascii() else name.split():
        chars = [char for char in word if "\x7f" < char < "\u0800"]
        alphabets = {unicodedata.name(s, "?").split()[0] for s in chars if s >= "\u0370"}
        if len(alphabets) > 1 or (alphabets and sum(char < "\xc0" for char in chars) > 1):
            warnings.warn(f"{name!r} looks garbled; see the option encoding", stacklevel=1)
            return


class Vocabulary:
    """Assigns codes to names in order of appearance. Names with one `key` share a code."""

    def __init__(self, key: Callable[[str], str] = activity_key) -> None:
        self.names: list[str] = []
        self._key = key
        self._codes = dict.fromkeys(_NO_LABEL, UNLABELLED)

    def codes(self, indices: Array, names: list[str]) -> Array:
        """Translate indices into `names` to this vocabulary's codes; -1 stays -1."""
        for name in names:
            if self._codes.setdefault(self._key(name), len(self.names)) == len(self.names):
                self.names.append(name)
                _warn_if_garbled(name)
        table = np.array([*(self._codes[self._key(name)] for name in names), UNLABELLED], np.int32)
        translated: Array = table[indices]
        return translated
