"""k-means. scikit-learn's goes through all points in each round; large inputs skip most."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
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
        # NumPy's own threads would spin beside ours. `_plain` changes the warnings' filters.
        with threadpool_limits(1, "blas"), warnings.catch_warnings():
            run_all(cluster, large)
    return labels.to(device)


def _is_large(n_points: int, n_features: int) -> bool:
    """Whether bounds save more than it costs to keep them."""
    return n_features >= 64 and n_points * n_features >= 200_000


def _plain(points: _Array, count: int, seed: int, weights: Tensor | None) -> tuple[_Array, _Array]:
    from sklearn.cluster import KMeans

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about fewer distinct points than clusters
        model = KMeans(count, n_init=_STARTS, max_iter=_ROUNDS, tol=_TOLERANCE, random_state=seed)
        model.fit(points, sample_weight=None if weights is None else weights.cpu().numpy())
    return model.cluster_centers_, model.labels_


def _bounded(points: _Array, count: int, seed: int) -> tuple[_Array, _Array] | None:
    """The clusters of `_plain`, or None if one runs empty."""
    from sklearn import config_context
    from sklearn.cluster import kmeans_plusplus

    random, mean = np.random.RandomState(seed), points.mean(0)
    points = points - mean
    squares, best = np.einsum("pf,pf->p", points, points), None
    for _ in range(_STARTS):
        with config_context(assume_finite=True):
            start = kmeans_plusplus(points, count, x_squared_norms=squares, random_state=random)[0]
        if (found := _lloyd(torch.from_numpy(points), squares, start)) is None:
            return None
        # The same clusters under other numbers are no better.
        if best is None or found[0] < best[0] * (1 - 1e-12):
            best = found
    return best and (best[1] + mean, best[2])


def _lloyd(points: Tensor, squares: _Array, centres: _Array) -> tuple[float, _Array, _Array] | None:
    """The inertia, centres and labels.

    As in Elkan's method, a point is measured again only once the centres have moved far enough to
    change its nearest. A centre's sum changes only by the points that come and go.
    """

    def distances(rows: Tensor, own: _Array) -> _Array:
        products = (rows @ torch.from_numpy(centres).T).T.contiguous().numpy()
        return np.asarray(np.sqrt((own - 2 * products + (centres**2).sum(1)[:, None]).clip(0)))

    def members(labels: _Array) -> Tensor:
        return torch.from_numpy(labels == np.arange(len(centres))[:, None]).double()

    bounds = distances(points, squares)  # [centre, point]: above for its own, and else below
    labels, every = bounds.argmin(0), np.arange(len(squares))
    sums = members(labels) @ points
    for _ in range(_ROUNDS):
        if not (sizes := np.bincount(labels, minlength=len(centres))).all():
            return None
        before, centres = centres, sums.numpy() / sizes[:, None]
        moves = np.linalg.norm(centres - before, axis=1)
        bounds -= moves[:, None]
        bounds[labels, every] += 2 * moves[labels]
        unsure = np.flatnonzero((bounds <= bounds[labels, every]).sum(0) > 1)
        unsure = every if 3 * len(unsure) > len(every) else unsure
        rows = points if unsure is every else points.index_select(0, torch.from_numpy(unsure))
        bounds[:, unsure] = measured = distances(rows, squares[unsure])
        nearest = measured.argmin(0)
        moved = np.flatnonzero(nearest != labels[unsure])
        sums += (members(nearest[moved]) - members(labels[unsure[moved]])) @ rows[moved]
        labels[unsure] = nearest
        if not len(moved) or moves @ moves <= _TOLERANCE * squares.sum() / points.numel():
            break
    return float((distances(points, squares).min(0) ** 2).sum()), centres, labels
