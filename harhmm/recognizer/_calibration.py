"""Platt scaling: from the posterior of an answer to the probability that it is right."""

import torch
from torch import Tensor

UNCALIBRATED = torch.tensor([1.0, 0.0])


def confidence(posteriors: Tensor, calibration: Tensor) -> Tensor:
    """Return sigmoid(slope * logit(posterior) + intercept), for a calibration of those two."""
    slope, intercept = calibration.tolist()
    return torch.sigmoid(slope * posteriors.logit(1e-6) + intercept)


def calibrate(posteriors: Tensor, right: Tensor) -> Tensor:
    """Fit the slope and the intercept to validation answers, by Newton's method."""
    inputs = torch.stack([posteriors.logit(1e-6), torch.ones_like(posteriors)], 1).double()
    # Softened targets and a small ridge keep the fit finite when every answer is right.
    hits, misses = right.sum(), (~right).sum()
    targets = torch.where(right, (hits + 1) / (hits + 2), 1 / (misses + 2)).double()
    weights = inputs.new_zeros(2)
    ridge = torch.diag(torch.tensor([1.0, 0.01])).to(inputs)
    for _ in range(30):
        predicted = (inputs @ weights).sigmoid()
        hessian = inputs.T @ (inputs * (predicted * (1 - predicted))[:, None]) + ridge
        weights -= torch.linalg.solve(hessian, inputs.T @ (predicted - targets) + ridge @ weights)
        weights[0].clamp_(min=0)
    if not weights[0]:  # the posteriors say nothing, so every answer gets the same confidence
        weights[1] = targets.mean().logit()
    return weights.float()
