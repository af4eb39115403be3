"""A quick classifier for alignment, which scores each subject with a model of the others."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from harhmm._types import Array
from harhmm.data import Windows
from harhmm.features import Projection

_FOLDS, _COMPONENTS, _MOST_WINDOWS = 6, 160, 20_000
_SHRINKAGE = 0.05


class HeldOutClassifier:
    """Linear discriminants on principal components, which are fitted anew to any soft labels.

    A model that had learned a recording's own rough labels would only confirm them. With a single
    subject the recordings are held out in turn, and a single recording cannot be.
    """

    @torch.no_grad()
    def __init__(self, corpus: Sequence[Windows], labels: Sequence[Array], seed: int) -> None:
        share = min(1.0, _MOST_WINDOWS / sum(map(len, corpus)))
        random = np.random.default_rng(seed)
        taken = [np.flatnonzero((random.random(len(y)) < share) & (y >= 0)) for y in labels]
        rows, known = (
            torch.from_numpy(
                np.concatenate([values[at] for values, at in zip(arrays, taken, strict=True)])
            )
            for arrays in ([windows.features for windows in corpus], labels)
        )
        projection = Projection(rows.shape[1], limit=6.0).fit(
            rows, known, "pca", components=_COMPONENTS
        )
        self._points = [
            projection(torch.from_numpy(np.array(w.features))).nan_to_num(0.0) for w in corpus
        ]
        groups = np.unique([windows.subject for windows in corpus], return_inverse=True)[1]
        self._folds = (groups if groups.any() else np.arange(len(corpus))) % _FOLDS

    def scores(self, weights: Sequence[Tensor], n_components: int = _COMPONENTS) -> list[Tensor]:
        """Fit to weights [window, activity] by recording, and return log scores of that shape."""
        points = [x[:, :n_components] for x in self._points]
        sums: dict[int, list[Tensor]] = {}
        for fold, x, w in zip(self._folds, points, weights, strict=True):
            parts = [
                part.double() for part in (w.sum(0), w.T @ x, (x * w.sum(1, keepdim=True)).T @ x)
            ]
            sums[fold] = list(map(torch.add, sums[fold], parts)) if fold in sums else parts
        totals = [torch.stack(parts).sum(0) for parts in zip(*sums.values(), strict=True)]
        models = {}
        for fold, own in sums.items():
            # A trace of its own data stands in where the others lack an activity.
            counts, firsts, seconds = (
                total - 0.99 * part for total, part in zip(totals, own, strict=True)
            )
            means = firsts / counts.clamp(min=1e-6)[:, None]
            covariance = (seconds - means.T @ firsts) / counts.sum()
            covariance += _SHRINKAGE * covariance.diagonal().mean() * torch.eye(len(covariance))
            slopes = torch.linalg.solve(covariance, means.T)
            models[fold] = (-(means * slopes.T).sum(1) / 2).float(), slopes.float()
        return [
            torch.addmm(models[fold][0], x, models[fold][1])
            for fold, x in zip(self._folds, points, strict=True)
        ]
