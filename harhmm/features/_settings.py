"""The settings of feature extraction, and the feature banks that they can name."""

import warnings
from dataclasses import dataclass

from harhmm._errors import require_choice, require_range
from harhmm.features import _banks, _inertial

BANKS: dict[str, _banks.Bank] = {
    "inertial": _inertial.inertial,
    "multiscale": _inertial.multiscale,
    "basic": _banks.basic,
    "per_channel": _banks.per_channel,
    "raw": _banks.raw,
}


@dataclass
class FeatureSettings:
    """The `features` section of the configuration."""

    bank: str = "inertial"
    window_s: float | None = 2.56  # if this or the next is None, the labelled bouts decide
    overlap: float | None = 0.5
    rate_hz: float | None = None  # by default the first recording's
    copies: int = 0  # augmented versions of each training recording
    turn_deg: float = 20.0  # the standard deviation of their rotation about each axis
    pace: float = 0.12  # the standard deviation of the logarithm of their time warp
    mirror: float = 0.0  # the fraction of them whose axes are also flipped at random
    centred: bool = False  # whether a window labels its middle hop, and the rest is context
    any_place: bool = False  # whether `acc` may be an accelerometer that is named after its place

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
