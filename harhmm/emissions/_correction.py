"""A change to another emission's scores that stays near some examples: a Gaussian process."""

import math

import torch
from torch import Tensor, nn

from harhmm._errors import require_range
from harhmm._parts.part import reorder_states
from harhmm.emissions._base import lags_of
from harhmm.emissions._composite import Combined, Scorer, input_for
from harhmm.emissions._wrappers import backed_off

# The kernels' widths, in units of the typical distance between two standardised windows.
_WIDTH_AMONG, _WIDTH_ACROSS = 0.35, 0.3


class KernelCorrection(Combined, rebuildable=True):
    """An emission whose scores are changed near some anchors, and stay as they are far from them.

    A change is the sum over the anchors of a Gaussian kernel times a coefficient for each state.
    That is the most probable change under a Gaussian-process prior. There are two. The first acts
    `among` some `states`, and keeps the best of their scores as it was, so it takes no step from
    another state. The second has a narrower kernel, and acts `across` all states.

    Args:
        member: any module from [..., feature] to log scores [..., state]. It is not changed.
        scaling: a module that standardises the features, such as a `Projection` without a matrix.
        shape: the numbers of anchors, of standardised features, and of states.

    Attributes:
        anchors: [anchor, feature], standardised.
        states: [state], True for those among which the first change acts.
        among, across: [anchor, state], the coefficients, which begin at 0.

    Examples:
        >>> corrected = KernelCorrection(nn.Identity(), nn.Identity(), (1, 2, 2))
        >>> corrected.across.copy_(corrected.solve(torch.tensor([[4.0, 0.0]]), ridge=1.0)[1])
        tensor([[2., 0.]])
        >>> corrected(torch.tensor([[0.0, 0.0], [9.0, 9.0]]))
        tensor([[2., 0.],
                [9., 9.]])
    """

    anchors: Tensor
    states: Tensor
    among: Tensor
    across: Tensor

    def __init__(self, member: nn.Module, scaling: nn.Module, shape: tuple[int, int, int]) -> None:
        require_range("the least size in shape", min(shape), 1)
        n_anchors, n_scaled, n_states = shape
        super().__init__(n_states, 0)
        self.member, self.scaling = member, scaling
        self.appended_lags = lags_of(member)
        self.register_buffer("anchors", torch.zeros(n_anchors, n_scaled))
        self.register_buffer("states", torch.ones(n_states, dtype=torch.bool))
        self.register_buffer("among", torch.zeros(n_anchors, n_states))
        self.register_buffer("across", torch.zeros(n_anchors, n_states))

    def learners(self) -> list[nn.Module]:
        return [self.member]

    def reorder_states(self, order: Tensor) -> None:
        reorder_states(self.member, order)
        self.states = self.states[order]
        self.among, self.across = self.among[:, order], self.across[:, order]

    def _kernels(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """Return both kernels [..., anchor], which are 0 for a step that lacks a feature."""
        anchors, known = self.anchors.to(scaled.dtype), scaled.nan_to_num(0.0)
        squares = known.square().sum(-1, keepdim=True) + anchors.square().sum(1)
        distances = (squares - 2 * known @ anchors.T).clamp(min=0) / (2 * anchors.shape[1])
        distances = distances.masked_fill(scaled.isnan().any(-1, keepdim=True), math.inf)
        among, across = ((-distances / (2 * w * w)).exp() for w in (_WIDTH_AMONG, _WIDTH_ACROSS))
        return among, across

    def solve(self, targets: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
        """Find the coefficients that come close to a change at the anchors, by kernel ridge.

        Args:
            targets: [anchor, state], the change that is wanted.
            ridge: above 0. The greater it is, the stronger the prior that nothing changes.

        Returns:
            The coefficients [anchor, state] for `among`, and those for `across`.
        """
        prior = ridge * torch.eye(len(targets), dtype=torch.float64, device=targets.device)
        kernels = torch.stack(self._kernels(self.anchors.double()))
        among, across = torch.linalg.solve(kernels + prior, targets.double()[None]).to(self.among)
        return among, across

    def combine(self, features: Tensor, score: Scorer) -> Tensor:
        scores = score(self.member, input_for(self.member, features))
        present = features[..., : features.shape[-1] // (1 + self.appended_lags)]
        among, across = self._kernels(self.scaling(present))
        return backed_off(scores + among @ self.among, scores, self.states) + across @ self.across
