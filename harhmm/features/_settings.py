"""The settings of feature extraction, the choice of windows, and the layout of a model's input."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from harhmm._config.settings import Section
from harhmm._errors import InputError, require_choice, require_range
from harhmm._torch.devices import CPU, lacks_float64
from harhmm.data import Bouts, activity_key
from harhmm.features._banks import BANKS, FeatureBank
from harhmm.features._inertial import COMPILED_BANKS, suits_kernels

# A module takes 0.4 us longer than the kernels for each value of a window. They compile for 6 s.
_MIN_COMPILED_VALUES = 15_000_000
_MAX_WINDOW_S = 2.56
_HOPS_S = (1.28, 0.64, 0.32, 0.16)  # few, so that folds mostly agree, and share their features
_HOPS_IN_A_BOUT = 4
_MAX_HOPS_IN_A_WINDOW = 12
_GUESS_EXCESS = 3  # guesses from rough labels even out the bouts, and overstate the shortest
_MIN_SAMPLES = 16
_RARE = 0.005  # of the labelled time; such an activity does not set the hop
_MAX_HZ, _REDUCED_HZ = 66.0, 50.0  # the features look no higher than 20 Hz
_ALWAYS = ("channels", "units", "rate_hz", "bank", "size", "hop", "with_gravity", "margin")
_WHERE_SET = ("with_samples", "any_place")


class FeatureSettings(Section, key="features"):
    """The `features` section of the configuration."""

    bank: str
    window_s: float | None
    overlap: float | None
    rate_hz: float | None
    copies: int
    turn_deg: float
    pace: float
    mirror: float
    centred: bool
    any_place: bool

    def __post_init__(self) -> None:
        require_choice("features.bank", self.bank, BANKS)
        require_range("features.window_s", 1 if self.window_s is None else self.window_s, 1e-3, 1e6)
        require_range("features.mirror", self.mirror, 0, 1)
        require_range("features.copies", self.copies, 0, 100)
        require_range("features.turn_deg", self.turn_deg, 0, 180)
        require_range("features.pace", self.pace, 0, 0.3)
        require_range("features.overlap", self.overlap or 0, 0, 0.99)
        require_range("features.rate_hz", 1 if self.rate_hz is None else self.rate_hz, 1e-3, 1e6)

    def warn_of_unread_keys(self) -> None:
        """Warn of each key of the augmentations that was changed, although there are none."""
        for key in () if self.copies else ("turn_deg", "pace", "mirror"):
            if getattr(self, key) != getattr(FeatureSettings(), key):
                warnings.warn(f"features.{key} has no effect, since copies is 0", stacklevel=1)


def shortest_bout_s(labelled: Iterable[Bouts]) -> float:
    """The median length of a bout, for the activity whose bouts are shortest."""
    lengths: dict[str, list[float]] = defaultdict(list)
    for bouts in labelled:
        seconds = (bouts.ends - bouts.starts) / (_GUESS_EXCESS if bouts.guessed else 1)
        for code, name in enumerate(bouts.activities):
            lengths[activity_key(name)] += seconds[bouts.labels == code].tolist()
    total = sum(map(sum, lengths.values()))
    medians = (np.median(seconds) for seconds in lengths.values() if sum(seconds) > _RARE * total)
    return float(min(medians, default=np.inf))


def complete_settings(
    settings: FeatureSettings, labelled: Iterable[Bouts], rate_hz: float
) -> FeatureSettings:
    """Fill in the window length and the overlap, where the user has left them open.

    A hop is at most a quarter of the shortest median bout. If that is less than half a window, each
    window labels its middle hop alone, and the rest of it is context; the `inertial` bank then
    gains the features of finer scales.
    """
    if settings.window_s is not None and settings.overlap is not None:
        return settings
    rate = settings.rate_hz or (_REDUCED_HZ if rate_hz > _MAX_HZ else None)
    max_hop = shortest_bout_s(labelled) / _HOPS_IN_A_BOUT
    hop = next((hop for hop in _HOPS_S if hop <= max_hop * 1.1), _HOPS_S[-1])
    window = settings.window_s or max(
        min(_MAX_WINDOW_S, _MAX_HOPS_IN_A_WINDOW * hop), _MIN_SAMPLES / (rate or rate_hz)
    )
    if settings.overlap is not None:
        return replace(settings, window_s=window, rate_hz=rate)
    hop = window / 2 if hop == _HOPS_S[0] else min(max(hop, window / 50), window / 2)
    settings = replace(settings, window_s=window, overlap=1 - hop / window, rate_hz=rate)
    if hop == window / 2:
        return settings
    finer = "multiscale" if settings.bank == "inertial" else settings.bank
    return replace(settings, bank=finer, centred=True)


class InputLayout:
    """The attributes of a `FeatureExtractor`, which describes them."""

    settings: FeatureSettings
    channels: tuple[str, ...]
    units: tuple[str, ...]
    rate_hz: float
    bank: str | None
    size: float
    hop: int
    margin: int = 0
    with_gravity: tuple[str, ...] = ()
    with_samples = False
    # Some stored models have scaled up features that are only the kernels' rounding noise.
    reads_rounding = False

    @property
    def is_fitted(self) -> bool:
        """Whether the channels, the rate and the windows have been set."""
        return hasattr(self, "channels")

    @property
    def any_place(self) -> bool:
        """Whether a sensor at any place may stand in for one that names no place."""
        return self.settings.any_place

    @property
    def window_s(self) -> float:
        """The length of a window, without its margins."""
        return self.size / self.rate_hz

    @property
    def margin_s(self) -> float:
        """The context on either side of a window."""
        return self.margin / self.rate_hz

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each feature, such as "acc_x:jerk:std": its sensor, signal and statistic."""
        return self.channels if self.is_fitted and self.bank is None else self.module().names

    def module(self) -> FeatureBank:
        """Make the torch module that computes the features.

        Returns:
            A module from windows [window, channel, sample] to features [window, feature]. A window
            has `size + 2 * margin` samples, at `rate_hz` and in `units`.
        """
        if not self.is_fitted:
            raise InputError("the extractor knows no channels yet; call its fit first")
        if self.bank is None:
            raise InputError("this model reads rows that are features already, and computes none")
        width = int(self.size) + 2 * self.margin
        has_samples = self.bank == "raw" and width == self.hop
        appended = self.hop if self.with_samples and not has_samples else 0
        return BANKS[self.bank](self.channels, self.rate_hz, width, appended)

    def module_device(self, seconds: float, device: torch.device = CPU) -> torch.device | None:
        """Choose between the torch module and the compiled CPU kernels.

        Args:
            seconds: the length of the recordings whose features are wanted.
            device: where the model is.

        Returns:
            The device on which the module should run. It is None on a CPU if the kernels save more
            time than they take to compile.
        """
        has_kernels = self.bank in COMPILED_BANKS
        if has_kernels and self.reads_rounding:
            return None
        if device.type != "cpu" and not lacks_float64(device):
            return device
        width = int(self.size) + 2 * self.margin
        pays = seconds / self.hop_s * width * len(self.channels) >= _MIN_COMPILED_VALUES
        return None if pays and has_kernels and suits_kernels(width) else CPU

    @property
    def hop_s(self) -> float:
        """The time from one window to the next."""
        return self.hop / self.rate_hz


def describe_layout(layout: InputLayout) -> dict[str, Any]:
    """List all that determines the features: the `input` entry of a model file."""
    names = [*_ALWAYS, *(flag for flag in _WHERE_SET if getattr(layout, flag))]
    return {name: getattr(layout, name) for name in names}
