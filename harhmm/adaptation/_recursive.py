"""The recursive HMM of Sakalauskas and Vaiciulyte 2025: each window is predicted, then learned."""

import copy
from typing import Any

import numpy as np
import torch
from torch import nn

from harhmm._errors import InputError, require_choice, require_range
from harhmm._torch.devices import to_float64
from harhmm._torch.seeds import private_rng
from harhmm._types import Array
from harhmm.adaptation._coverage import (
    adapted_activities,
    back_off_to,
    excluded_activities,
    general_emission,
)
from harhmm.adaptation._recursive_kernel import recurse
from harhmm.adaptation._settings import MIN_DECODED, RESPONSIBILITIES
from harhmm.emissions import Gaussian, GaussianMixture
from harhmm.models import HMM, emission_of, members_of, set_emission

_NARROWEST = 0.3  # of an initial deviation: hours of stillness must not shrink a state to a point


def gaussians_of(emission: nn.Module, purpose: str) -> Gaussian:
    """Return an emission's Gaussians: one for each state, or for each component of a mixture."""
    found = emission.components if isinstance(emission, GaussianMixture) else emission
    if not isinstance(found, Gaussian):
        raise InputError(
            f"{purpose} needs Gaussian emissions, and this model has {type(emission).__name__}"
        )
    return found


class RecursiveEstimator:
    """Updates the weights, means and full covariances of a model's Gaussians, in constant memory.

    With n a Gaussian's weight so far, r its responsibility for the window x, and d = x - mean:

        n' = n + r        mean' = mean + (r / n') d        cov' = (n / n') (cov + (r / n') d d^T)

    Args:
        prior_weight: the windows that each state's initial parameters count for; a number, or one
            for each state.
        covariance_weight: the same for the covariances alone, whose many entries need more. They
            then have their own count m, and cov' = (m cov + r (n / n') d d^T) / m'.
        back_off: whether activities that have not been seen keep the general emission's scores.
        forgetting: n loses this share for each window that the Gaussian itself takes in, so those
            of absent activities forget nothing.
        responsibilities: "filtered" follows the transitions; "independent", the paper's, does not.
        min_confidence: an unlabelled window is learned only if its best activity is this likely,
            and only by that activity. At 0 every Gaussian takes its share, as in the paper.
    """

    def __init__(
        self,
        hmm: HMM,
        prior_weight: Any = 50.0,
        *,
        covariance_weight: float | None = None,
        back_off: bool = False,
        forgetting: float = 0.0,
        responsibilities: str = "filtered",
        min_confidence: float = 0.9,
    ) -> None:
        require_choice("responsibilities", responsibilities, RESPONSIBILITIES)
        require_range("prior_weight", float(np.min(prior_weight)), 1e-3)
        require_range(
            "covariance_weight", 1 if covariance_weight is None else covariance_weight, 1e-3
        )
        require_range("forgetting", forgetting, 0, 0.5)
        require_range("min_confidence", min_confidence, 0, 1)
        self._device, self._back_off = hmm.device, back_off
        # Each window depends on the one before, so this runs on the CPU.
        self._hmm = hmm = copy.deepcopy(hmm).cpu().eval()
        emission, graph = emission_of(hmm), hmm.transitions.over_states()
        self._general, self._excluded = general_emission(hmm), excluded_activities(hmm).numpy()
        self._gaussians = gaussians = gaussians_of(emission, "recursive estimation")
        self._settings = (
            members_of(hmm).weight_of("emission"),
            1 - forgetting,
            min_confidence,
            responsibilities == "filtered",
        )
        with torch.no_grad():
            factors = gaussians.factor().expand(gaussians.n_states, -1, -1).numpy().copy()
            shares = (
                emission.weights.double().numpy()
                if isinstance(emission, GaussianMixture)
                else np.ones((gaussians.n_states, 1))
            )
            self._chain = tuple(to_float64(part).exp().contiguous().numpy() for part in graph())
        self._floors = (_NARROWEST * np.einsum("gii->gi", factors)) ** 2
        shares = shares.clip(1e-6)
        adapted = adapted_activities(hmm).double().numpy() if back_off else np.ones(graph.n_labels)
        self._state = {
            "counts": np.reshape(prior_weight, (-1, 1)) * shares,
            "scatter_counts": np.reshape(covariance_weight or prior_weight, (-1, 1)) * shares,
            "seen": MIN_DECODED * adapted,
            "means": gaussians.offsets.detach().double().numpy().copy(),
            "covariances": factors @ factors.mT,
            "factors": factors,
            "belief": self._chain[1].copy(),
        }

    def state(self) -> dict[str, Array]:
        """Return the arrays that learning changes."""
        return self._state

    def restore(self, state: dict[str, Array]) -> None:
        """Continue from the result of `state`."""
        for name, array in self._state.items():
            array[...] = state[name]

    @torch.no_grad()
    def run(
        self, projected: torch.Tensor, opens: Array, labels: Array | None = None, learn: bool = True
    ) -> tuple[Array, Array]:
        """Return each window's log emissions and activity posteriors, from before learning it.

        `opens` marks the windows that start a sequence. Labels steer learning, not the results.
        """
        rows = self._gaussians.standardise(projected.cpu()).contiguous().numpy()
        labels = np.full(len(rows), -1) if labels is None else labels.astype(np.int64)
        owner, excluded = self._hmm.transitions.owner.numpy(), self._excluded
        scores, posteriors = np.zeros((len(rows), len(owner))), np.zeros((len(rows), len(excluded)))
        if self._back_off:
            scores[:] = self._general(projected.cpu()).numpy()
        recurse(
            rows,
            np.array(opens, bool),
            labels,
            owner,
            excluded,
            *self._chain,
            self._floors,
            *self._state.values(),
            *map(float, self._settings[:3]),
            self._settings[3],
            learn,
            scores,
            posteriors,
            np.empty(self._state["counts"].shape),
            np.empty((3, max(len(owner), rows.shape[1]))),
        )
        return scores, posteriors

    @torch.no_grad()
    def model(self) -> HMM:
        """Return the model as it stands, with full covariances, on its first device."""
        before, old = emission_of(self._hmm), self._gaussians
        options = "full", old.variance_floor, old.shrinkage
        with private_rng():
            emission: Any = Gaussian(old.n_states, old.n_features, *options)
            if isinstance(before, GaussianMixture):
                components = before.logits.shape[1]
                emission = GaussianMixture(before.n_states, old.n_features, components, *options)
                emission.logits.copy_(torch.from_numpy(self._state["counts"]).log())
        new = gaussians_of(emission.to(old.unit.dtype), "")
        new.origin.copy_(old.origin)
        new.unit.copy_(old.unit)
        new.offsets.copy_(torch.from_numpy(self._state["means"]))
        new.set_factor(torch.from_numpy(self._state["factors"]))
        for part in (new, emission):
            part.set_fit_state("fitted")
        hmm = copy.deepcopy(self._hmm)
        set_emission(hmm, emission)
        if self._back_off:
            back_off_to(hmm, self._hmm, torch.from_numpy(self._state["seen"] >= MIN_DECODED))
        return hmm.to(self._device)
