"""Which sensors and features a model relies on, by exchanging them between windows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from harhmm._types import Array
from harhmm.data import Windows, triads
from harhmm.features import dependencies
from harhmm.recognizer._pipeline import Pipeline
from harhmm.training import score_windows

_WINDOWS_FOR_SENSORS = 1000
_WINDOWS_FOR_FEATURES, _FEWEST_WINDOWS = 64, 4
_MOST_VALUES = 30_000_000  # that are scored for all single features together
_VALUES_AT_ONCE = 2_000_000


def _activity_scores(pipeline: Pipeline, rows: Array) -> Tensor:
    """Score each window by itself: [window, activity]."""
    scores = score_windows(pipeline.hmm, rows, np.ones(len(rows), np.int64)).nan_to_num(0.0)
    return (scores[..., None] + pipeline.hmm.transitions.membership().log()).logsumexp(1).cpu()


def _effects(pipeline: Pipeline, rows: Array, donors: Array, masks: Array) -> Array:
    """Measure [mask, 2] what it does to take the masked features from the donors."""
    before = _activity_scores(pipeline, rows)
    rivals = before.topk(2).indices
    parts = []
    for some in np.array_split(
        masks, min(len(masks), 1 + len(masks) * rows.size // _VALUES_AT_ONCE)
    ):
        mixed = np.where(some[:, None], donors, rows).reshape(-1, rows.shape[1])
        after = _activity_scores(pipeline, mixed).view(len(some), *before.shape)
        changed = (after.argmax(2) != before.argmax(1)).double().mean(1)
        shifts = (after - before).gather(2, rivals.expand(len(some), -1, -1)).diff()[..., 0]
        parts.append(torch.stack([100 * changed, shifts.abs().nanmean(1).double()], 1))
    return torch.cat(parts).numpy()


def _sample(corpus: Sequence[Windows], count: int) -> tuple[Array, Array]:
    """Take evenly spread windows, and the same in a random order."""
    step = max(1, sum(map(len, corpus)) // count)
    rows = np.concatenate([windows.features[::step] for windows in corpus if len(windows)])
    rows = np.random.default_rng(0).permutation(rows)[:count]
    return rows, np.roll(rows, 1, 0)


def reliance(pipeline: Pipeline, corpus: Sequence[Windows]) -> pd.DataFrame:
    """Make the table of `Recognizer.reliance`, from windows that have been encoded."""
    extractor, width = pipeline.extractor, pipeline.n_features
    count = width - (0 if pipeline.encoder is None else pipeline.encoder.n_outputs)
    by_channel = np.pad(dependencies(extractor)[:, :count], ((0, 0), (0, width - count)))
    axes = triads(extractor.channels)
    others = {name: [n] for n, name in enumerate(extractor.channels) if name[:-2] not in axes}
    groups = {name: by_channel[own].any(0) for name, own in (axes | others).items()}
    if extractor.bank is None:  # the channels are the features
        groups = {}
    if count < width:
        groups["encoder"] = np.arange(width) >= count
    n_windows = np.clip(_MOST_VALUES // width**2, _FEWEST_WINDOWS, _WINDOWS_FOR_FEATURES)
    kinds = {
        "sensor": (list(groups), np.array(list(groups.values())), _WINDOWS_FOR_SENSORS),
        "feature": (extractor.names[:count], np.eye(count, width, dtype=bool), n_windows),
    }
    tables = {
        kind: pd.DataFrame(
            _effects(pipeline, *_sample(corpus, size), masks), names, ["changed", "log_odds"]
        ).sort_values("log_odds", ascending=False)
        for kind, (names, masks, size) in kinds.items()
        if len(names)
    }
    return pd.concat(tables, names=["kind", "name"]).reset_index()
