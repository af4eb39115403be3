"""k-means clustering.

`kmeans` is scikit-learn's `KMeans` for tensors. `batched_kmeans` serves many tiny problems, on
which the overhead of a call to `kmeans` for each would dominate.
"""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from harhmm._torch.devices import column_medians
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
    from sklearn.cluster import KMeans

    origin = column_medians(points).nan_to_num(0.0)
    array = _to_numpy((points - origin).nan_to_num(0.0))
    options = {"max_iter": max_iter, "tol": _TOLERANCE, "random_state": seed % 2**32}
    if centres is None:
        algorithm = "elkan" if min(count, len(array)) > 1 else "lloyd"  # the same result, sooner
        model = KMeans(min(count, len(array)), n_init=_N_INIT, algorithm=algorithm, **options)
    else:
        start = _to_numpy(centres - origin)[: len(array)]
        model = KMeans(len(start), n_init=1, init=start, **options)
    # The idle threads of BLAS would spin on the cores of OpenMP's.
    with _thread_pools().limit(limits=1, user_api="blas"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Number of distinct clusters")  # empty ones are dropped
        model.fit(array, sample_weight=None if weights is None else weights.cpu().numpy())
    members = torch.as_tensor(model.labels_, device=points.device).long()
    used, labels = members.unique(return_inverse=True)
    return torch.as_tensor(model.cluster_centers_).to(points)[used] + origin, labels


def kmeans_within(points: Tensor, groups: Tensor, counts: Sequence[int], seed: int) -> Tensor:
    """Each point's cluster within its group, where group g has at most `counts[g]` clusters."""
    device, points, groups = groups.device, points.cpu(), groups.cpu()
    labels = torch.zeros_like(groups)
    for group, count in enumerate(counts):
        if count > 1:
            members = groups == group
            labels[members] = kmeans(points[members], count, seed)[1]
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
def _thread_pools() -> Any:
    """Find the libraries' thread pools, which takes a while, once scikit-learn has loaded them."""
    return ThreadpoolController()
