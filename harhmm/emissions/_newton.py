"""Newton's method on many small, independent problems at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from harhmm._devices import linear_algebra

_LONGEST_STEP, _HALVINGS = 3.0, 12


def _direction(gradient: Tensor, hessian: Tensor) -> Tensor:
    """Return the Newton step. Curvature of the wrong sign is flipped, so that it always ascends."""
    scale = hessian.diagonal(dim1=1, dim2=2).abs().clamp(min=1e-30).rsqrt()
    values, vectors = torch.linalg.eigh(hessian * scale[:, None] * scale[..., None])
    along = (vectors.mT @ (gradient * scale)[..., None]) / values.abs().clamp(min=1e-9)[..., None]
    step: Tensor = (vectors @ along)[..., 0] * scale
    return step * (_LONGEST_STEP / step.abs().amax(1, keepdim=True).clamp(min=_LONGEST_STEP))


def maximise(
    objective: Callable[[Tensor], Tensor], point: Tensor, iterations: int, tolerance: Tensor
) -> Tensor:
    """Improve `point` [problem, parameter]. No problem's objective ever falls.

    Args:
        objective: maps a point to [problem], where each value depends on its own row alone.
        point: the start.
        iterations: the most.
        tolerance: [problem]; it stops once a step promises a smaller gain than this for all.
    """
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
        step = linear_algebra(_direction, gradient, hessian)
        unsettled = pending = (step * gradient).sum(1) > tolerance
        for _ in range(_HALVINGS):
            rises = objective(point + step) >= values
            point, pending = (point + step).where(rises[:, None], point), pending & ~rises
            step = step * pending[:, None] / 2
            if not pending.any():
                break
        if not (unsettled & ~pending).any():
            break
    return point
