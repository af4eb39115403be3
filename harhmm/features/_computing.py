"""Apply a bank to many windows, in chunks, through its module or its compiled kernels."""

import math

import numpy as np
import torch

from harhmm._jit.simd import LANES
from harhmm._jit.threads import run_all
from harhmm._torch.devices import CPU
from harhmm._types import Array
from harhmm.features._inertial import COMPILED_BANKS
from harhmm.features._settings import InputLayout, describe_layout

_CHUNK_VALUES = 100_000  # the samples that a CPU's bank sees at once: its temporaries fit the cache
_MOST_VALUES = 2_000_000  # those that a GPU's sees
_DEPENDENCIES: dict[str, Array] = {}


def window_features(layout: InputLayout, windows: Array, device: torch.device | None) -> Array:
    """The float32 features of windows [window, channel, sample]; NaN where a channel is missing.

    `device` is a result of `layout.module_device`.
    """
    # A stretch that lacks a sensor does so at every sample, so one of a window's tells.
    if not np.isnan(windows[..., 0]).any():
        return _features(layout, windows, device)
    features = _features(layout, np.nan_to_num(windows), device)
    features[np.isnan(windows).any(2) @ dependencies(layout)] = np.nan
    return features


def dependencies(layout: InputLayout) -> Array:
    """Find which features change with each channel, as a mask [channel, feature], by trying."""
    swaps, key = np.eye(len(layout.channels), dtype=bool), repr(describe_layout(layout))
    if layout.bank is None:
        return swaps
    if key not in _DEPENDENCIES:
        shape = len(layout.channels), layout.module().n_samples
        plain, other = np.random.default_rng(0).normal(size=(2, 8, *shape))
        before = _features(layout, plain, CPU)
        after = (_features(layout, np.where(s[:, None], 3 * other + 1, plain), CPU) for s in swaps)
        _DEPENDENCIES[key] = np.stack([(changed != before).any(0) for changed in after])
    return _DEPENDENCIES[key]


def _features(layout: InputLayout, windows: Array, device: torch.device | None) -> Array:
    module, values = layout.module(), math.prod(windows.shape[1:])
    step = max(1, _MOST_VALUES // values)
    if device in (None, CPU):
        step = min(step, LANES * math.ceil(_CHUNK_VALUES / (LANES * values)))
    parts: dict[int, Array] = {}

    def compute(at: int) -> None:
        chunk = np.array(windows[at : at + step], np.float64, order="C")
        if device is not None:
            parts[at] = module(torch.from_numpy(chunk).to(device)).float().cpu().numpy()
            return
        middle = chunk[..., (module.n_samples - module.n_appended) // 2 :][..., : module.n_appended]
        with np.errstate(over="ignore"):
            features = COMPILED_BANKS[layout.bank](chunk, layout.channels, layout.rate_hz)
            parts[at] = np.hstack([features, middle.reshape(len(chunk), -1)], dtype=np.float32)

    run_all(compute, range(0, len(windows), step))
    return np.concatenate([parts[at] for at in sorted(parts)])
