"""The rounds of k-means, compiled.

As in Elkan's method, a point is measured against a centre again only once the centres have moved
far enough to make that its nearest. A centre's sum changes only by the points that come and go.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harhmm._compile import summing_kernel

_Array = NDArray[Any]


@summing_kernel
def _assign(
    points: _Array,  # [point, feature]
    centres: _Array,  # [centre, feature]
    moves: _Array,  # [centre]: how far each has come since the last call
    bounds: _Array,  # [point, centre]: on the distance, from above for its own and else from below
    labels: _Array,  # [point]; -1 before the first call
    sums: _Array,  # [centre, feature]
) -> int:
    """Give each point its nearest centre; returns how many changed."""
    changed = 0
    for number in range(len(points)):
        point, own, old = points[number], bounds[number], labels[number]
        nearest = max(old, 0)
        for centre in range(len(centres)):
            own[centre] += moves[centre] if centre == nearest else -moves[centre]
        unsure = False
        for centre in range(len(centres)):
            unsure |= centre != nearest and own[centre] <= own[nearest]
        if unsure:
            first = nearest  # measured before the others, whose bounds it may then clear
            for turn in range(len(centres)):
                centre = (first + turn) % len(centres)
                if own[centre] <= own[nearest]:
                    place, total = centres[centre], 0.0
                    for feature in range(len(point)):
                        total += (point[feature] - place[feature]) ** 2
                    own[centre] = math.sqrt(total)
                    nearest = centre if own[centre] < own[nearest] else nearest
        if nearest != old:
            labels[number], changed = nearest, changed + 1
            for feature in range(len(point)):
                sums[nearest, feature] += point[feature]
            for feature in range(len(point) if old >= 0 else 0):
                sums[old, feature] -= point[feature]
    return changed


def lloyd(
    points: _Array, centres: _Array, rounds: int, tolerance: float
) -> tuple[float, _Array, _Array] | None:
    """The inertia, centres and labels; None if a cluster runs empty.

    It ends once the squares of the centres' moves add up to no more than `tolerance`.
    """
    points, centres = np.ascontiguousarray(points), np.ascontiguousarray(centres)
    count = len(centres)
    bounds, labels = np.zeros((len(points), count)), np.full(len(points), -1)
    sums, moves, settled = np.zeros_like(centres), np.zeros(count), False
    for done in range(rounds + 1):
        changed = _assign(points, centres, moves, bounds, labels, sums)
        if not (sizes := np.bincount(labels, minlength=count)).all():
            return None
        if settled or not changed or done == rounds:
            break
        before, centres = centres, sums / sizes[:, None]
        moves = np.linalg.norm(centres - before, axis=1)
        settled = moves @ moves <= tolerance
    inertia = np.vdot(points, points) + np.vdot(sizes[:, None] * centres - 2 * sums, centres)
    return float(inertia), centres, labels
