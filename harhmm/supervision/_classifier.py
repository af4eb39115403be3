"""A quick classifier for alignment, which scores each subject with a model of the others."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from harhmm._types import Array
from harhmm.data import Windows
from harhmm.features import Projection

_FOLDS, _COMPONENTS, _MOST_WINDOWS = 6, 160, 20_000
_NEVER = -1e4  # the score of an activity without any window
_LEAST_VARIANCE = 0.01  # of standardised features; a stuck sensor has none
_SHRINKAGE, _PERSONAL_COMPONENTS = 0.05, 40


class LinearDiscriminant(NamedTuple):
    """The log scores of Gaussians that share a covariance, up to a constant for each step."""

    intercepts: Tensor  # [activity]
    slopes: Tensor  # [feature, activity]

    @staticmethod
    def statistics(x: Tensor, weights: Tensor) -> list[Tensor]:
        """Sum the counts and moments of steps [step, feature], under weights [step, activity]."""
        sums = weights.sum(0), weights.T @ x, (x * weights.sum(1, keepdim=True)).T @ x
        return [part.double() for part in sums]

    @classmethod
    def of(cls, statistics: Sequence[Tensor]) -> Self:
        """Estimate the means, and a covariance that is shrunk toward a sphere."""
        counts, firsts, seconds = statistics
        means = firsts / counts.clamp(min=1e-6)[:, None]
        covariance = (seconds - means.T @ firsts) / counts.sum().clamp(min=1e-6)
        ridge = _SHRINKAGE * covariance.diagonal().mean().clamp(min=_LEAST_VARIANCE)
        covariance += ridge * torch.eye(len(covariance))
        slopes = torch.linalg.solve(covariance, means.T)
        intercepts = (-(means * slopes.T).sum(1) / 2).where(counts > 0, _NEVER)
        return cls(intercepts.float(), slopes.float())

    def __call__(self, x: Tensor) -> Tensor:
        return torch.addmm(self.intercepts, x, self.slopes)


class HeldOutClassifier:
    """Linear discriminants on principal components, which are fitted anew to any soft labels.

    A model that had learned a recording's own rough labels would only confirm them. With a single
    subject the recordings are held out in turn, and a single recording cannot be. A window without
    any data teaches nothing, and scores all activities alike.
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
        self.points = [
            projection(torch.from_numpy(np.array(w.features))).nan_to_num(0.0) for w in corpus
        ]
        self._has_data = [torch.from_numpy(np.isfinite(w.features).any(1))[:, None] for w in corpus]
        labelled = np.array([(y >= 0).any() for y in labels])
        self._subjects = groups = np.unique([w.subject for w in corpus], return_inverse=True)[1]
        self._folds = (groups if len(set(groups[labelled])) > 1 else labelled.cumsum()) % _FOLDS

    def scores(self, weights: Sequence[Tensor], n_components: int = _COMPONENTS) -> list[Tensor]:
        """Fit to weights [window, activity] by recording, and return log scores of that shape."""
        points = [x[:, :n_components] for x in self.points]
        sums: dict[int, list[Tensor]] = {}
        for fold, x, w in zip(self._folds, points, self._masked(weights), strict=True):
            parts = LinearDiscriminant.statistics(x, w)
            sums[fold] = list(map(torch.add, sums[fold], parts)) if fold in sums else parts
        totals = [torch.stack(parts).sum(0) for parts in zip(*sums.values(), strict=True)]
        # A trace of a fold's data stands in where the other folds lack an activity.
        models = {
            fold: LinearDiscriminant.of([a - 0.99 * b for a, b in zip(totals, parts, strict=True)])
            for fold, parts in sums.items()
        }
        return self._masked([models[k](x) for k, x in zip(self._folds, points, strict=True)])

    def personal_scores(self, weights: Sequence[Tensor]) -> list[Tensor]:
        """Like `scores`, but from a small model of each subject's own recordings."""
        points, models = [x[:, :_PERSONAL_COMPONENTS] for x in self.points], {}
        weights = self._masked(weights)
        for subject in np.unique(self._subjects):
            numbers = np.flatnonzero(self._subjects == subject)
            x, w = (torch.cat([parts[n] for n in numbers]) for parts in (points, weights))
            models[subject] = LinearDiscriminant.of(LinearDiscriminant.statistics(x, w + 1e-6))
        return self._masked([models[k](x) for k, x in zip(self._subjects, points, strict=True)])

    def _masked(self, values: Sequence[Tensor]) -> list[Tensor]:
        return [part * has_data for part, has_data in zip(values, self._has_data, strict=True)]
