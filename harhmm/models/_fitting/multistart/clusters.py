"""Cluster the steps of a sample, or their moving averages, to initialise states."""

from collections.abc import Sequence

import torch
from torch import Tensor

from harhmm._kmeans import batched_kmeans, nearest_centre

_MAX_AXES = 16
_MAX_POINTS = 400  # are sampled to fit the centres; then all steps are assigned
_ITERATIONS = 6


def principal_axes(points: Tensor) -> Tensor:
    """Project points [step, axis] onto a few axes, favouring those that persist over time."""
    if points.shape[1] <= _MAX_AXES:
        return points
    smoothed = (points + _moving_average(points, 9))[:: 1 + len(points) // 2000]
    axes: Tensor = torch.linalg.svd(smoothed, full_matrices=False).Vh[:_MAX_AXES]
    return points @ axes.T


def _moving_average(values: Tensor, width: int) -> Tensor:
    """The centred moving average along the first axis."""
    sums = torch.nn.functional.pad(values.T, (width // 2 + 1, width // 2)).cumsum(1)
    return ((sums[:, width:] - sums[:, :-width]) / width).T


def _local_features(points: Tensor, weights: Tensor, width: int) -> Tensor:
    """[group, step, axis]: standardised within each group, and averaged over `width` of its steps.

    Averaging reveals a persistent difference that noise hides. The absolute values are averaged
    too, so that states which differ only in variance separate.
    """
    normalised = (weights / weights.sum(0).clamp(min=1e-9)).T[:, None]
    centred = points - normalised @ points
    local = (centred / (normalised @ centred.square() + 1e-6).sqrt()).clamp_(-4, 4)
    magnitudes = local.abs()
    if width == 1:
        return torch.cat([local, torch.zeros_like(local)], 2)
    both = (
        torch.cat([local, magnitudes - normalised @ magnitudes], 2).transpose(0, 1)
        * weights[..., None]
    )
    averages = _moving_average(both.flatten(1), width).reshape(both.shape)
    return (averages / (_moving_average(weights, width)[..., None] + 0.1 / width)).transpose(0, 1)


def split_weights(
    points: Tensor, weights: Tensor, widths: Sequence[int], count: int, generator: torch.Generator
) -> Tensor:
    """Divide each group's weights [step, group] among `count` clusters, once for each width.

    Returns weights [step, width, cluster, group].
    """
    views = {width: _local_features(points, weights, width) for width in set(widths)}
    features = torch.cat([views[width] for width in widths])
    probabilities = (weights.T + 1e-9).repeat(len(widths), 1).cpu()
    indices = torch.multinomial(probabilities, _MAX_POINTS, True, generator=generator).to(
        features.device
    )
    subset = features.gather(1, indices[..., None].expand(-1, -1, features.shape[2]))
    centres = batched_kmeans(subset, count, _ITERATIONS, generator)
    members = torch.unflatten(nearest_centre(features, centres), 0, (len(widths), -1)).permute(
        2, 0, 3, 1
    )
    return members * weights[:, None, None]
