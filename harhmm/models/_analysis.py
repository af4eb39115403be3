"""After a fit: standard errors from the exact Hessian, and a repeatable order of the states."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import FitWarning, InputError
from harhmm._parts.part import estimates_of, reorder_states
from harhmm.emissions import Distribution
from harhmm.inference import Sequences, require_possible
from harhmm.models._core import BaseHMM

_FLAT = 1e-9  # a curvature below this is taken for none


def _jacobian(values: Tensor, parameters: list[nn.Parameter], create_graph: bool = False) -> Tensor:
    """Differentiate each of the values by all parameters, [value, parameter]."""
    if not values.requires_grad:
        return values.new_zeros(values.numel(), sum(p.numel() for p in parameters))
    options: Any = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
    rows = (torch.autograd.grad(value, parameters, **options) for value in values.flatten())
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


def _estimates(hmm: BaseHMM) -> dict[str, Tensor]:
    others = {role: getattr(hmm, role) for role in ("emission", "projection", "encoder")}
    named = (
        estimates_of(module, f"{role}.") for role, module in others.items() if module is not None
    )
    own = {
        k if k in ("initial", "transition") else f"transitions.{k}": v
        for k, v in estimates_of(hmm.transitions).items()
    }
    return own | {name: value for estimates in named for name, value in estimates.items()}


@torch.enable_grad()
def standard_errors(
    hmm: BaseHMM,
    data: Any,
    lengths: Any,
    labels: Any,
    of: Callable[[Any], dict[str, Tensor]] | None,
) -> dict[str, Tensor]:
    """Invert the observed information, and carry it over to the estimates by the delta method."""
    model = copy.deepcopy(hmm).cpu().double().eval()
    named = {name: p for name, p in model.named_parameters() if p.requires_grad and p.numel()}
    if not (parameters := list(named.values())):
        raise InputError("every parameter is frozen, so none has a standard error")
    totals = model(data, lengths, labels)
    require_possible(totals)
    try:
        gradient = _jacobian(totals.sum(), parameters, create_graph=True)[0]
    except NotImplementedError as cause:
        raise InputError(f"standard errors need second derivatives, but {cause}") from None
    information, gradient = -_jacobian(gradient, parameters), gradient.detach()
    if not information.isfinite().all():
        raise InputError("the log-likelihood has no finite second derivative at these parameters")
    # A probability that the fit has driven to 0 or 1 has no curvature, and counts as fixed.
    floors = torch.cat(
        [torch.full((p.numel(),), _FLAT if "logits" in name else 0.0) for name, p in named.items()]
    )
    curvature = information.diagonal().abs()
    scale = curvature.rsqrt().where(curvature > floors, 0)
    values, vectors = torch.linalg.eigh(information * scale * scale[:, None])
    curved = values > _FLAT**0.75
    root = scale[:, None] * vectors[:, curved] / values[curved].sqrt()  # of the covariance
    if any(isinstance(part, Distribution) and part.has_kink for part in model.modules()):
        message = "a Laplace density has no curvature at its loc, so use a bootstrap for the errors"
        warnings.warn(message, FitWarning, stacklevel=4)
    elif values.min() < -0.01 or (gradient @ root).square().sum() > 0.5:
        message = "the model is not at a maximum of this data's likelihood; fit it first"
        warnings.warn(message, FitWarning, stacklevel=4)
    errors = {}
    for name, estimate in (of or _estimates)(model).items():
        jacobian = _jacobian(estimate, parameters)
        error = (jacobian @ root).norm(dim=1)
        flat = (jacobian * scale @ vectors[:, ~curved]).norm(dim=1) > 1e-3 * error + _FLAT
        unseen = (jacobian[:, (scale == 0) & (floors == 0)] != 0).any(1)
        errors[name] = error.masked_fill(flat | unseen, torch.inf).view(estimate.shape)
    return errors


def sort_states(hmm: BaseHMM, data: Sequences, by: Any) -> None:
    """Sort by the mean of the column `by` in each state, or by the keys `by`."""
    trellis = hmm.trellis(data)
    if isinstance(by, int | str):
        if isinstance(by, str) or not 0 <= by < data.steps.shape[1]:
            raise InputError(f"by must be a column's number, from 0 to {data.steps.shape[1] - 1}")
        column = data.steps[:, by, None]
        weights = trellis.posteriors() * ~column.isnan()
        keys = (weights * column.nan_to_num(0.0)).sum(0) / weights.sum(0)
    else:
        keys = torch.as_tensor(by).flatten().to(hmm.device)
    if len(keys) != hmm.n_states:
        raise InputError(f"by must be a column, or a number for each of the {hmm.n_states} states")
    order, twin = keys.argsort(stable=True), copy.deepcopy(hmm)
    twin.transitions.reorder_states(order)
    assert twin.emission is not None
    reorder_states(twin.emission, order)
    # Only the scores can show where a module of the user's keeps its states.
    scores = twin.trellis(data).scores
    if not torch.allclose(scores, trellis.scores[:, order], rtol=1e-4, atol=1e-4):
        raise InputError(f"the states of {type(hmm.emission).__name__} cannot be reordered")
    hmm.load_state_dict(twin.state_dict())
