"""The iterations of k-means with Elkan's bounds, compiled.

A distance is recomputed only once the centres have shifted far enough to change the nearest one.
A cluster's sum is updated only by the points that join or leave it.
"""

import math

import numpy as np

from harhmm._compile import summing_kernel
from harhmm._types import Array


@summing_kernel
def _assign(
    points: Array,  # [point, feature]
    centres: Array,  # [centre, feature]
    shifts: Array,  # [centre]: how far each has shifted since the last call
    bounds: Array,  # [point, centre]: on the distance; upper for the point's centre, else lower
    labels: Array,  # [point]; -1 before the first call
    sums: Array,  # [centre, feature]
) -> int:
    """Give each point its nearest centre; returns how many changed."""
    changed = 0
    for number in range(len(points)):
        point, bound, old = points[number], bounds[number], labels[number]
        nearest = max(old, 0)
        for centre in range(len(centres)):
            bound[centre] += shifts[centre] if centre == nearest else -shifts[centre]
        may_change = False
        for centre in range(len(centres)):
            may_change |= centre != nearest and bound[centre] <= bound[nearest]
        if may_change:
            first = nearest  # measured before the others, which it may then rule out
            for offset in range(len(centres)):
                centre = (first + offset) % len(centres)
                if bound[centre] <= bound[nearest]:
                    mean, total = centres[centre], 0.0
                    for feature in range(len(point)):
                        total += (point[feature] - mean[feature]) ** 2
                    bound[centre] = math.sqrt(total)
                    nearest = centre if bound[centre] < bound[nearest] else nearest
        if nearest != old:
            labels[number], changed = nearest, changed + 1
            for feature in range(len(point)):
                sums[nearest, feature] += point[feature]
            for feature in range(len(point) if old >= 0 else 0):
                sums[old, feature] -= point[feature]
    return changed


def elkan(
    points: Array, centres: Array, max_iter: int, tolerance: float
) -> tuple[float, Array, Array] | None:
    """The inertia, centres and labels; None if a cluster becomes empty.

    It ends once the squares of the centres' shifts add up to no more than `tolerance`.
    """
    points, centres = np.ascontiguousarray(points), np.ascontiguousarray(centres)
    count = len(centres)
    bounds, labels = np.zeros((len(points), count)), np.full(len(points), -1)
    sums, shifts, converged = np.zeros_like(centres), np.zeros(count), False
    for iteration in range(max_iter + 1):
        changed = _assign(points, centres, shifts, bounds, labels, sums)
        if not (sizes := np.bincount(labels, minlength=count)).all():
            return None
        if converged or not changed or iteration == max_iter:
            break
        before, centres = centres, sums / sizes[:, None]
        shifts = np.linalg.norm(centres - before, axis=1)
        converged = shifts @ shifts <= tolerance
    inertia = np.vdot(points, points) + np.vdot(sizes[:, None] * centres - 2 * sums, centres)
    return float(inertia), centres, labels
