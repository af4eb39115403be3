"""Choose windows that suit the labelled bouts."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from harhmm.data._bouts import Bouts
from harhmm.data._windows import activity_key
from harhmm.features._extractor import FeatureSettings

_LONGEST_WINDOW_S = 2.56
_HOPS_S = (1.28, 0.64, 0.32, 0.16)  # few, so that folds mostly agree, and share their features
_HOPS_IN_A_BOUT = 4
_MOST_HOPS_IN_A_WINDOW = 12
_FEWEST_SAMPLES = 16
_RARE = 0.005  # of the labelled time; such an activity does not set the pace for all
_MOST_HZ, _ENOUGH_HZ = 66.0, 50.0  # the features look no higher than 20 Hz


def shortest_bout_s(labelled: Iterable[Bouts]) -> float:
    """The usual length of a bout, for the activity whose bouts are shortest."""
    lengths: dict[str, list[float]] = defaultdict(list)
    for bouts in labelled:
        for code, name in enumerate(bouts.activities):
            lengths[activity_key(name)] += (bouts.ends - bouts.starts)[
                bouts.labels == code
            ].tolist()
    total = sum(map(sum, lengths.values()))
    usual = (np.median(own) for own in lengths.values() if sum(own) > _RARE * total)
    return float(min(usual, default=np.inf))


def chosen(settings: FeatureSettings, labelled: Iterable[Bouts], rate_hz: float) -> FeatureSettings:
    """The same settings, with whatever the user has left open filled in.

    A hop is at most a quarter of the shortest usual bout. If that is less than half a window, each
    window answers for its middle hop alone, and the rest of it is context; the `inertial` bank then
    gains the features of finer scales.
    """
    if settings.window_s is not None and settings.overlap is not None:
        return settings
    rate = settings.rate_hz or (_ENOUGH_HZ if rate_hz > _MOST_HZ else None)
    fitting = shortest_bout_s(labelled) / _HOPS_IN_A_BOUT
    hop = next((hop for hop in _HOPS_S if hop <= fitting * 1.1), _HOPS_S[-1])
    window = settings.window_s or max(
        min(_LONGEST_WINDOW_S, _MOST_HOPS_IN_A_WINDOW * hop), _FEWEST_SAMPLES / (rate or rate_hz)
    )
    if settings.overlap is not None:
        return replace(settings, window_s=window, rate_hz=rate)
    hop = window / 2 if hop == _HOPS_S[0] else min(max(hop, window / 50), window / 2)
    settings = replace(settings, window_s=window, overlap=1 - hop / window, rate_hz=rate)
    if hop == window / 2:
        return settings
    finer = "multiscale" if settings.bank == "inertial" else settings.bank
    return replace(settings, bank=finer, centred=True)
