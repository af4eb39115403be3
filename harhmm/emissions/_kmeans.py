"""k-means. scikit-learn's goes through all points in each round; large inputs skip most."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController
from torch import Tensor

from harhmm._threads import run_all

_Array = NDArray[Any]
_STARTS, _ROUNDS, _TOLERANCE = 3, 300, 1e-4


def kmeans(
    points: Tensor, count: int, seed: int, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """At most `count` centres, none of them empty, and each point's; NaN counts as the median."""
    origin = points.nanmedian(0).values.nan_to_num(0.0)
    array = (points - origin).nan_to_num(0.0).detach().cpu().double().numpy()
    count, seed, found = min(count, len(array)), seed % 2**32, None
    if weights is None and _is_large(*array.shape):
        found = _bounded(array, count, seed)
    centres, members = found or _plain(array, count, seed, weights)
    used, labels = torch.as_tensor(members, device=points.device).long().unique(return_inverse=True)
    return torch.as_tensor(centres).to(points)[used] + origin, labels


def kmeans_within(points: Tensor, groups: Tensor, counts: Sequence[int], seed: int) -> Tensor:
    """Each point's cluster within its group, of which group g has at most `counts[g]`."""
    device, points, groups = groups.device, points.cpu(), groups.cpu()
    labels, sizes = torch.zeros_like(groups), groups.bincount(minlength=len(counts)).tolist()

    def cluster(group: int) -> None:
        own = groups == group
        labels[own] = kmeans(points[own], counts[group], seed)[1]

    large = []
    for group in (group for group, count in enumerate(counts) if count > 1):
        large.append(group) if _is_large(sizes[group], points.shape[1]) else cluster(group)
    if large:
        with _without_blas_threads(), warnings.catch_warnings():  # `_plain` changes both
            run_all(cluster, large)
    return labels.to(device)


@cache
def _pools() -> Any:
    import sklearn.cluster  # noqa: F401 (loads the libraries whose pools are to be found)

    return ThreadpoolController()


def _without_blas_threads() -> Any:
    """They would spin beside those of OpenMP, and take their cores."""
    return _pools().limit(limits=1, user_api="blas")


def _is_large(n_points: int, n_features: int) -> bool:
    """Whether bounds save more than it costs to keep them."""
    return n_features >= 64 and n_points * n_features >= 200_000


def _plain(points: _Array, count: int, seed: int, weights: Tensor | None) -> tuple[_Array, _Array]:
    from sklearn.cluster import KMeans

    with _without_blas_threads(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about fewer distinct points than clusters
        model = KMeans(count, n_init=_STARTS, max_iter=_ROUNDS, tol=_TOLERANCE, random_state=seed)
        model.fit(points, sample_weight=None if weights is None else weights.cpu().numpy())
    return model.cluster_centers_, model.labels_


def _bounded(points: _Array, count: int, seed: int) -> tuple[_Array, _Array] | None:
    """The clusters of `_plain`, or None if one runs empty."""
    from sklearn import config_context
    from sklearn.cluster import kmeans_plusplus

    from harhmm.emissions._lloyd import lloyd  # Numba takes a moment to import

    random, mean = np.random.RandomState(seed), points.mean(0)
    points = points - mean
    squares, best = np.einsum("pf,pf->p", points, points), None
    tolerance = _TOLERANCE * squares.sum() / points.size
    for _ in range(_STARTS):
        with config_context(assume_finite=True):
            start = kmeans_plusplus(points, count, x_squared_norms=squares, random_state=random)[0]
        if (found := lloyd(points, start, _ROUNDS, tolerance)) is None:
            return None
        # The same clusters under other numbers are no better.
        if best is None or found[0] < best[0] * (1 - 1e-12):
            best = found
    return best and (best[1] + mean, best[2])
