"""What determines a model's input: its channels, units, rate, windows and feature bank."""

from typing import Any

from harhmm.features._settings import FeatureSettings

_ALWAYS = ("channels", "units", "rate_hz", "bank", "size", "hop", "with_gravity", "margin")
_WHERE_SET = ("with_samples", "any_place")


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
    def hop_s(self) -> float:
        """The time from one window to the next."""
        return self.hop / self.rate_hz


def describe_layout(layout: InputLayout) -> dict[str, Any]:
    """List all that determines the features: the `input` entry of a model file."""
    names = [*_ALWAYS, *(flag for flag in _WHERE_SET if getattr(layout, flag))]
    return {name: getattr(layout, name) for name in names}
