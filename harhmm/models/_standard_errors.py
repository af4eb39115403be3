"""Standard errors of an HMM's parameters, from the exact Hessian of its log-likelihood."""

import copy
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from harhmm._errors import FitWarning, InputError
from harhmm._part import estimates_of
from harhmm.inference import require_possible

if TYPE_CHECKING:
    from harhmm.models._hmm import HMM

_FLAT = 1e-9  # a curvature below this is taken for none


def _jacobian(values: Tensor, parameters: list[nn.Parameter], create_graph: bool = False) -> Tensor:
    """Differentiate each of the values by all parameters, [value, parameter]."""
    if not values.requires_grad:
        return values.new_zeros(values.numel(), sum(p.numel() for p in parameters))
    options: Any = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
    rows = (torch.autograd.grad(value, parameters, **options) for value in values.flatten())
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


def _estimates(hmm: "HMM") -> dict[str, Tensor]:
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
    hmm: "HMM", data: Any, lengths: Any, labels: Any, of: Callable[[Any], dict[str, Tensor]] | None
) -> dict[str, Tensor]:
    """Invert the observed information, and carry it over to the estimates by the delta method."""
    model = copy.deepcopy(hmm).cpu().double().eval()
    named = {name: p for name, p in model.named_parameters() if p.requires_grad and p.numel()}
    if not (parameters := list(named.values())):
        raise InputError("every parameter is frozen, so none has a standard error")
    totals = model(data, lengths, labels)
    require_possible(totals)
    gradient = _jacobian(totals.sum(), parameters, create_graph=True)[0]
    information, gradient = -_jacobian(gradient, parameters), gradient.detach()
    if not information.isfinite().all():
        raise InputError("the log-likelihood has no finite second derivative at these parameters")
    # A probability that the fit has driven to 0 or 1 has no curvature, and counts as fixed.
    floors = torch.cat(
        [torch.full((p.numel(),), _FLAT * ("logits" in name)) for name, p in named.items()]
    )
    curvature = information.diagonal().abs()
    scale = curvature.rsqrt().where(curvature > floors, 0)
    values, vectors = torch.linalg.eigh(information * scale * scale[:, None])
    curved = values > _FLAT**0.75
    root = scale[:, None] * vectors[:, curved] / values[curved].sqrt()  # of the covariance
    if values.min() < -0.01 or (gradient @ root).square().sum() > 0.5:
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
