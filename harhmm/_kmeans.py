"""k-means clustering.

`kmeans` gives the clusters of scikit-learn's `KMeans`. On large inputs a compiled loop finds the
same ones in half the time. `batched_kmeans` serves many tiny problems, on which the overhead of a
call to `kmeans` for each would dominate.
"""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from harhmm._devices import column_medians
from harhmm._threads import run_all
from harhmm._types import Array

_N_INIT, _MAX_ITER, _TOLERANCE = 3, 300, 1e-4


def kmeans(
    points: Tensor,
    count: int,
    seed: int,
    weights: Tensor | None = None,
    *,
    centres: Tensor | None = None,
    max_iter: int = _MAX_ITER,
) -> tuple[Tensor, Tensor]:
    """Cluster points, from the best of several k-means++ initialisations.

    Args:
        points: [point, feature]; NaN counts as the feature's median.
        count, seed: the most clusters, and the seed of the initialisations.
        weights: [point], or None if all count alike.
        centres: [cluster, feature] to continue from, in place of `count` and `seed`.
        max_iter: the most updates of the centres.

    Returns:
        The centres of the clusters that are not empty, and each point's index among them.
    """
    origin = column_medians(points).nan_to_num(0.0)
    array = _to_numpy((points - origin).nan_to_num(0.0))
    start = None if centres is None else _to_numpy(centres - origin)[: len(array)]
    count, seed, found = min(count, len(array)) if start is None else len(start), seed % 2**32, None
    if weights is None and start is None and _is_large(*array.shape):
        found = _compiled(array, count, seed, max_iter)
    means, members = found or _scikit_learn(array, count, seed, weights, start, max_iter)
    used, labels = torch.as_tensor(members, device=points.device).long().unique(return_inverse=True)
    return torch.as_tensor(means).to(points)[used] + origin, labels


def kmeans_within(points: Tensor, groups: Tensor, counts: Sequence[int], seed: int) -> Tensor:
    """Each point's cluster within its group, where group g has at most `counts[g]` clusters."""
    device, points, groups = groups.device, points.cpu(), groups.cpu()
    labels, sizes = torch.zeros_like(groups), groups.bincount(minlength=len(counts)).tolist()

    def cluster(group: int) -> None:
        members = groups == group
        labels[members] = kmeans(points[members], counts[group], seed)[1]

    large = []
    for group in (group for group, count in enumerate(counts) if count > 1):
        large.append(group) if _is_large(sizes[group], points.shape[1]) else cluster(group)
    if large:
        # `_scikit_learn` changes both settings, and its threads might restore them out of order.
        with _without_blas_threads(), warnings.catch_warnings():
            run_all(cluster, large)
    return labels.to(device)


def batched_kmeans(
    points: Tensor, count: int, iterations: int, generator: torch.Generator
) -> Tensor:
    """Cluster each problem of points [problem, point, feature] from one k-means++ initialisation.

    Returns the centres [problem, cluster, feature]. An empty cluster keeps its centre.
    """
    problems, seeds = torch.arange(len(points), device=points.device), [points[:, 0]]
    distances = torch.full_like(points[..., 0], torch.inf)
    for _ in range(count - 1):
        distances = distances.minimum((points - seeds[-1][:, None]).square().sum(2))
        chosen = torch.multinomial(distances.cpu() + 1e-20, 1, generator=generator)[:, 0]
        seeds.append(points[problems, chosen.to(problems.device)])
    centres = torch.stack(seeds, 1)
    for _ in range(iterations):
        members = nearest_centre(points, centres).mT
        sizes = members.sum(2, keepdim=True)
        centres = (members @ points / sizes).where(sizes > 0, centres)
    return centres


def nearest_centre(points: Tensor, centres: Tensor) -> Tensor:
    """One-hot assignments [problem, point, cluster] to the centres of `batched_kmeans`."""
    nearness = torch.baddbmm(centres.square().sum(2)[:, None] / -2, points, centres.mT)
    return torch.zeros_like(nearness).scatter_(2, nearness.max(2, keepdim=True).indices, 1)


def _to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


@cache
def _pools() -> Any:
    import sklearn.cluster  # noqa: F401 (loads the libraries whose pools are to be found)

    return ThreadpoolController()


def _without_blas_threads() -> Any:
    """Limit BLAS to one thread, since its idle threads would spin on the cores of OpenMP's."""
    return _pools().limit(limits=1, user_api="blas")


def _is_large(n_points: int, n_features: int) -> bool:
    """Whether Elkan's bounds save more than it costs to keep them."""
    return n_features >= 64 and n_points * n_features >= 200_000


def _scikit_learn(
    points: Array,
    count: int,
    seed: int,
    weights: Tensor | None = None,
    start: Array | None = None,
    max_iter: int = _MAX_ITER,
) -> tuple[Array, Array]:
    from sklearn.cluster import KMeans

    with _without_blas_threads(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Number of distinct clusters")  # empty ones are dropped
        init = {"n_init": _N_INIT} if start is None else {"n_init": 1, "init": start}
        model = KMeans(count, **init, max_iter=max_iter, tol=_TOLERANCE, random_state=seed)
        model.fit(points, sample_weight=None if weights is None else weights.cpu().numpy())
    return model.cluster_centers_, model.labels_


def _compiled(
    points: Array, count: int, seed: int, max_iter: int = _MAX_ITER
) -> tuple[Array, Array] | None:
    """The result of `_scikit_learn` by Elkan's algorithm, or None if a cluster becomes empty."""
    from sklearn import config_context
    from sklearn.cluster import kmeans_plusplus

    from harhmm._elkan import elkan  # Numba takes a moment to import

    random, mean = np.random.RandomState(seed), points.mean(0)
    points = points - mean
    squares, best = np.einsum("pf,pf->p", points, points), None
    tolerance = _TOLERANCE * squares.sum() / points.size
    for _ in range(_N_INIT):
        with config_context(assume_finite=True):
            start = kmeans_plusplus(points, count, x_squared_norms=squares, random_state=random)[0]
        if (found := elkan(points, start, max_iter, tolerance)) is None:
            return None
        # The same clusters in another order differ only by rounding, and must not win.
        if best is None or found[0] < best[0] * (1 - 1e-12):
            best = found
    return best and (best[1] + mean, best[2])
