"""The recursive HMM of Sakalauskas and Vaiciulyte 2025: each window is predicted, then learned."""

from typing import Any

import numpy as np
import torch

from harhmm._errors import InputError, require_choice, require_range
from harhmm.data._recording import Array
from harhmm.emissions import Gaussian, GaussianMixture
from harhmm.emissions._base import to_float64
from harhmm.models._activity import ActivityModel
from harhmm.models._anchoring import FEWEST_GUESSED
from harhmm.models._recursion import recurse

RESPONSIBILITIES = ("filtered", "independent")
_NARROWEST = 0.3  # of a starting deviation: hours of stillness must not shrink a state to a point


def gaussians_of(model: ActivityModel, purpose: str) -> Gaussian:
    """The model's Gaussians, one for each state or for each component of its mixtures."""
    emission = model.emission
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
        prior_weight: the windows that each state's starting parameters count for; a number, or one
            for each state.
        covariance_weight: the same for the covariances alone, whose many entries need more. They
            then have their own count m, and cov' = (m cov + r (n / n') d d^T) / m'.
        anchored: see `ActivityModel.anchor`.
        forgetting: n loses this share for each window that the Gaussian itself takes in, so those
            of absent activities forget nothing.
        responsibilities: "filtered" follows the transitions; "independent", the paper's, does not.
        min_confidence: an unlabelled window is learned only if its best activity is this likely,
            and only by that activity. At 0 every Gaussian takes its share, as in the paper.
    """

    def __init__(
        self,
        model: ActivityModel,
        prior_weight: Any = 50.0,
        *,
        covariance_weight: float | None = None,
        anchored: bool = False,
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
        self._device = model._device  # a window waits for the one before, so this runs on the CPU
        self._model = model = model.clone().cpu()
        self._anchored = anchored
        self._gaussians = gaussians = gaussians_of(model, "recursive estimation")
        self._settings = (
            model.emission_scale,
            1 - forgetting,
            min_confidence,
            responsibilities == "filtered",
        )
        with torch.no_grad():
            factors = gaussians.factor().expand(gaussians.n_states, -1, -1).numpy().copy()
            shares = (
                model.emission.weights.double().numpy()
                if isinstance(model.emission, GaussianMixture)
                else np.ones((gaussians.n_states, 1))
            )
            self._chain = tuple(
                to_float64(part).exp().contiguous().numpy() for part in model.graph()
            )
        self._floors = (_NARROWEST * np.einsum("gii->gi", factors)) ** 2
        shares = shares.clip(1e-6)
        adapted = model.adapted.double().numpy() if anchored else np.ones(len(model.adapted))
        self._state = {
            "counts": np.reshape(prior_weight, (-1, 1)) * shares,
            "scatter_counts": np.reshape(covariance_weight or prior_weight, (-1, 1)) * shares,
            "seen": FEWEST_GUESSED * adapted,
            "means": gaussians.offsets.detach().double().numpy().copy(),
            "covariances": factors @ factors.mT,
            "factors": factors,
            "belief": self._chain[1].copy(),
        }

    def state(self) -> dict[str, Array]:
        """The arrays that change."""
        return self._state

    def restore(self, state: dict[str, Array]) -> None:
        """Go on from `state`."""
        for name, array in self._state.items():
            array[...] = state[name]

    @torch.no_grad()
    def run(
        self, projected: torch.Tensor, opens: Array, labels: Array | None = None, learn: bool = True
    ) -> tuple[Array, Array]:
        """Each window's log emissions and activity posteriors, from before it was learned.

        `opens` marks the windows that start a sequence. Labels steer learning, not the results.
        """
        rows = self._gaussians.standardise(projected.cpu()).contiguous().numpy()
        labels = np.full(len(rows), -1) if labels is None else labels.astype(np.int64)
        owner, excluded = self._model.graph.owner.numpy(), self._model.excluded.numpy()
        scores, posteriors = np.zeros((len(rows), len(owner))), np.zeros((len(rows), len(excluded)))
        if self._anchored:
            scores[:] = (self._model.general or self._model.emission)(projected.cpu()).numpy()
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
    def model(self) -> ActivityModel:
        """The model as it stands, with full covariances."""
        model, old = self._model.clone(), self._gaussians
        with torch.random.fork_rng([]):
            new = Gaussian(old.n_states, old.n_features, "full", old.variance_floor, old.shrinkage)
        new.to(old.unit.dtype).origin.copy_(old.origin)
        new.unit.copy_(old.unit)
        new.offsets.copy_(torch.from_numpy(self._state["means"]))
        new.set_factor(torch.from_numpy(self._state["factors"]))
        if isinstance(model.emission, GaussianMixture):
            model.emission.components = new
            model.emission.logits.copy_(torch.from_numpy(self._state["counts"]).log())
        else:
            model.emission = new
        model.emission_spec = model.emission_spec | {"covariance": "full"}
        if self._anchored:
            model.anchor(self._model, torch.from_numpy(self._state["seen"] >= FEWEST_GUESSED))
        return model.to(self._device).eval()
