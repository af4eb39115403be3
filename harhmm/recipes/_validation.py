"""Hold validation data out of the training subjects."""

from collections.abc import Sequence

import numpy as np

from harhmm.data import Windows, activities_in, natural_order

_BLOCK_WINDOWS = 20


def split(
    corpus: Sequence[Windows], share: float, seed: int
) -> tuple[list[Windows], list[Windows]] | None:
    """Return training and validation data, or None if nothing can be spared.

    Whole subjects are set aside. With fewer than three, or if that would take all of an activity,
    blocks of time are.
    """
    if share == 0:
        return None
    random = np.random.default_rng(seed)
    everything = activities_in(corpus)
    subjects = natural_order(windows.subject for windows in corpus if windows.labelled.any())
    for _ in range(5 if len(subjects) >= 3 else 0):
        aside = random.choice(subjects, max(1, round(share * len(subjects))), replace=False)
        rest = [windows for windows in corpus if windows.subject not in aside]
        if len(activities_in(rest)) == len(everything):
            return rest, [windows for windows in corpus if windows.subject in aside]
    period = round(1 / share)
    masks = [
        (np.arange(len(w)) // _BLOCK_WINDOWS + random.integers(period)) % period == 0
        for w in corpus
    ]
    rest = [windows.only(~mask) for windows, mask in zip(corpus, masks, strict=True)]
    held = [windows.only(mask) for windows, mask in zip(corpus, masks, strict=True)]
    usable = len(activities_in(rest)) == len(everything) and activities_in(held)
    return (rest, held) if usable else None
