"""The likelihood and MMIE, as losses."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm.models import HMM
from harhmm.models._sequences import Sequences, contradicts


class Objective(nn.Module):
    """The base of the losses, which are called as `loss(hmm, x, labels, lengths)`.

    Attributes:
        scale: of the log emissions; `HMMModule` decodes its validation data with it too.

    Example:
        >>> isinstance(MMIELoss(), Objective)
        True
    """

    scale = 1.0

    def forward(self, hmm: HMM, x: Any, labels: Any = None, lengths: Any = None) -> Tensor:
        """Compute the loss of a batch.

        Args:
            hmm: the model.
            x: [batch, time, feature], or any other form that `HMM` takes.
            labels: [batch, time]; the activity, or the state under dense transitions. -1 is
                unknown, and whatever lies past a sequence's length is ignored.
            lengths: [batch]; by default every sequence fills the time axis.

        Returns:
            A scalar: the mean over the labelled steps, or over all if there is no label.
        """
        data = hmm._read(x, lengths, labels)
        return self._total(hmm, data) / data.n_counted()

    def _total(self, hmm: HMM, data: Sequences, draws: Tensor | None = None) -> Tensor:
        """The sum over a batch. `draws` [step] are random numbers, if they must be repeatable."""
        raise NotImplementedError


class LikelihoodLoss(Objective):
    """-log p(x, labels): the sum over the paths that agree with the labels, as Baum-Welch has it.

    Example:
        >>> import torch
        >>> from harhmm.emissions import Gaussian
        >>> hmm, x = HMM(2, Gaussian(2, 3)), torch.randn(4, 20, 3)
        >>> torch.allclose(LikelihoodLoss()(hmm, x), -hmm(x).sum() / 80)
        True
    """

    def _total(self, hmm: HMM, data: Sequences, draws: Tensor | None = None) -> Tensor:
        return -data.ragged.log_likelihood(*hmm._arrays(data)).sum()


@lru_cache(1)
def _noise_table(width: int, device: torch.device) -> Tensor:
    return torch.randn(8191, width, generator=torch.Generator().manual_seed(0)).to(device)


class MMIELoss(Objective):
    """-log p(labels | x), exactly: all paths against those that agree with the labels.

    Args:
        scale: multiplies the log emissions, which are overconfident where windows overlap.
        boost: is added to the score of each wrong state, so that steps which are right by a small
            margin still have a gradient.
        noise: the deviation of Gaussian noise on the emission's input, in training mode. A
            projection was fitted to these very steps, and new wearers' scatter more.

    Example:
        >>> import torch
        >>> hmm = HMM(2, torch.nn.Linear(3, 2))
        >>> x, labels = torch.randn(4, 20, 3), torch.randint(2, (4, 20))
        >>> MMIELoss(boost=0.5)(hmm, x, labels).backward()
    """

    def __init__(self, scale: float = 1.0, boost: float = 0.0, noise: float = 0.0) -> None:
        super().__init__()
        require_range("scale", scale, 1e-12)
        require_range("boost", boost, 0)
        require_range("noise", noise, 0)
        self.scale, self.boost, self.noise = scale, boost, noise

    def extra_repr(self) -> str:
        return f"scale={self.scale}, boost={self.boost}, noise={self.noise}"

    def _total(self, hmm: HMM, data: Sequences, draws: Tensor | None = None) -> Tensor:
        if data.labels is None:
            raise InputError("MMIE needs labels")
        features = hmm._project(data.steps)
        if self.noise and self.training and draws is None:
            features = features + self.noise * torch.randn_like(features)
        elif self.noise and self.training and draws is not None:
            table = _noise_table(features.shape[1], features.device)
            features = features + self.noise * table[draws % len(table)]
        scores = self.scale * hmm._emit(features, data.ragged)
        wrong = contradicts(data.labels, hmm.transitions.owner)
        # Both sums lose the same amount, and their difference keeps its precision.
        scores = scores - scores.detach().amax(1, keepdim=True).nan_to_num(0.0, neginf=0.0)
        both = torch.cat([scores + self.boost * wrong, scores.masked_fill(wrong, -torch.inf)])
        transition, initial = hmm.transitions(data.steps)
        if transition.ndim > 2:
            transition = transition.repeat(2, 1, 1)
        every, agreeing = data.ragged.twice().log_likelihood(both, transition, initial).chunk(2)
        return (every - agreeing).sum()
