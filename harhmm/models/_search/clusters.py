"""Weighted k-means, many times at once, on steps or on their neighbourhoods in time."""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_AXES = 16
_MOST_POINTS = 400  # place the centres; then all are assigned
_ITERATIONS = 6


def reduced(points: Tensor) -> Tensor:
    """[step, axis] with few enough axes: those along which neighbouring steps go together."""
    if points.shape[1] <= _MOST_AXES:
        return points
    nearby = (points + _averaged(points, 9))[:: 1 + len(points) // 2000]
    axes: Tensor = torch.linalg.svd(nearby, full_matrices=False).Vh[:_MOST_AXES]
    return points @ axes.T


def _averaged(values: Tensor, width: int) -> Tensor:
    """The moving mean along the first axis."""
    sums = torch.nn.functional.pad(values.T, (width // 2 + 1, width // 2)).cumsum(1)
    return ((sums[:, width:] - sums[:, :-width]) / width).T


def _seen_from(points: Tensor, weights: Tensor, width: int) -> Tensor:
    """[group, step, axis]: standardised within each group, and averaged over `width` of its steps.

    Averages show a persistent difference that noise hides, also one in spread alone.
    """
    shares = (weights / weights.sum(0).clamp(min=1e-9)).T[:, None]
    centred = points - shares @ points
    local = (centred / (shares @ centred.square() + 1e-6).sqrt()).clamp_(-4, 4)
    sizes = local.abs()
    if width == 1:
        return torch.cat([local, torch.zeros_like(local)], 2)
    both = torch.cat([local, sizes - shares @ sizes], 2).transpose(0, 1) * weights[..., None]
    averages = _averaged(both.flatten(1), width).reshape(both.shape)
    return (averages / (_averaged(weights, width)[..., None] + 0.1 / width)).transpose(0, 1)


def clustered(
    points: Tensor, weights: Tensor, widths: Sequence[int], count: int, generator: torch.Generator
) -> Tensor:
    """[step, width, cluster, group]: the weights [step, group], shared among `count` clusters."""
    views = {width: _seen_from(points, weights, width) for width in set(widths)}
    seen = torch.cat([views[width] for width in widths])
    chances = (weights.T + 1e-9).repeat(len(widths), 1).cpu()
    drawn = torch.multinomial(chances, _MOST_POINTS, True, generator=generator).to(seen.device)
    few = seen.gather(1, drawn[..., None].expand(-1, -1, seen.shape[2]))
    centres = _spread_out(few, count, generator)
    for _ in range(_ITERATIONS):
        members = _nearest(few, centres).mT
        sizes = members.sum(2, keepdim=True)
        centres = (members @ few / sizes).where(sizes > 0, centres)
    members = torch.unflatten(_nearest(seen, centres), 0, (len(widths), -1)).permute(2, 0, 3, 1)
    return members * weights[:, None, None]


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    """[group, point, centre], 1 or 0."""
    nearness = torch.baddbmm(centres.square().sum(2)[:, None] / -2, points, centres.mT)
    return torch.zeros_like(nearness).scatter_(2, nearness.max(2, keepdim=True).indices, 1)


def _spread_out(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """k-means++: each next centre is drawn by its squared distance from the others."""
    groups, centres = torch.arange(len(points), device=points.device), [points[:, 0]]
    distances = torch.full_like(points[..., 0], torch.inf)
    for _ in range(count - 1):
        distances = distances.minimum((points - centres[-1][:, None]).square().sum(2))
        chosen = torch.multinomial(distances.cpu() + 1e-20, 1, generator=generator)[:, 0]
        centres.append(points[groups, chosen.to(groups.device)])
    return torch.stack(centres, 1)
