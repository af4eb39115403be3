"""Newton's method on many small, independent problems at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from harhmm._torch.devices import linear_algebra

Objective = Callable[[Tensor], Tensor]
_FIRST_RADIUS, _HALVINGS = 3.0, 14


def _direction(gradient: Tensor, hessian: Tensor, radius: Tensor) -> Tensor:
    """Return the Newton step, damped so that no parameter moves much farther than `radius`.

    Curvature of the wrong sign is flipped, so that the step always ascends.
    """
    damping = gradient.abs() / radius[:, None]
    curvature = hessian.diagonal(dim1=1, dim2=2).abs() + damping
    scale = curvature.rsqrt().where(curvature > 0, 0)
    values, vectors = torch.linalg.eigh(hessian * scale[:, None] * scale[..., None])
    matrix = vectors * (values.abs() + 1e-9)[:, None] @ vectors.mT
    step: Tensor = torch.linalg.solve(
        matrix + torch.diag_embed(damping * scale**2), gradient * scale
    )
    return step * scale


def _backtrack(
    objective: Objective, point: Tensor, values: Tensor, step: Tensor, pending: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Halve the `pending` steps until they ascend; return the points, values and halvings."""
    halvings = torch.zeros_like(values)
    for _ in range(_HALVINGS):
        rises = (reached := objective(point + step)) >= values
        point, values = (point + step).where(rises[:, None], point), reached.where(rises, values)
        if not (pending := pending & ~rises).any():
            break
        step, halvings = step * pending[:, None] / 2, halvings + pending
    return point, values, halvings


def maximise(objective: Objective, point: Tensor, iterations: int, tolerance: Tensor) -> Tensor:
    """Improve `point` [problem, parameter]. No problem's objective ever falls.

    Args:
        objective: maps a point to [problem], where each value depends on its own row alone.
        point: the start.
        iterations: the most.
        tolerance: [problem]; it stops once an iteration gains less than this for all.
    """
    radius = torch.full_like(tolerance, _FIRST_RADIUS)
    for _ in range(iterations):
        with torch.enable_grad():
            values = objective(point := point.detach().requires_grad_())
            (gradient,) = torch.autograd.grad(values.sum(), point, create_graph=True)
            rows = [
                torch.autograd.grad(entry, point, retain_graph=True, materialize_grads=True)[0]
                for entry in gradient.sum(0)
            ]
        point, values = point.detach(), values.detach()
        gradient, hessian = (
            p.detach().nan_to_num(0, 0, 0) for p in (gradient, torch.stack(rows, 1))
        )
        step, before = linear_algebra(_direction, gradient, hessian, radius), values
        unsettled = (step * gradient).sum(1) > tolerance
        point, values, halvings = _backtrack(objective, point, values, step, unsettled)
        # A parameter without curvature, like a Laplace's location, must not hold the others back.
        for axis in torch.eye(point.shape[1]).to(point) if (stuck := halvings > 2).any() else ():
            point, values, _ = _backtrack(
                objective, point, values, step * axis * stuck[:, None], stuck
            )
        radius = (4 * radius).where(halvings == 0, _FIRST_RADIUS)
        if not (values - before > tolerance).any():
            break
    return point
