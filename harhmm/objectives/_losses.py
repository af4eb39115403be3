"""Training criteria, written on the public `Trellis`."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from harhmm._errors import InputError, require_range
from harhmm._parts.configurable import Configurable
from harhmm._torch.seeds import normal_like
from harhmm.inference import Trellis
from harhmm.models import HMM

_SMOOTHING = 0.05


class Objective(Configurable):
    """The base of the losses, which are called as `loss(hmm, x, labels, lengths)`.

    Attributes:
        scale: of the log emissions; `HMMModule` decodes its validation data with it too.

    Examples:
        >>> class Conditional(Objective):  # MMIE, without a scale or a boost
        ...     def forward(self, hmm, x, labels=None, lengths=None):
        ...         trellis = hmm.trellis(x, lengths)
        ...         numerator = trellis.constrained(labels).log_likelihood()
        ...         return (trellis.log_likelihood() - numerator).sum() / trellis.count(labels)
        >>> batch = HMM(2, torch.nn.Linear(3, 2)), torch.randn(4, 20, 3), torch.randint(2, (4, 20))
        >>> torch.allclose(Conditional()(*batch), MMIELoss()(*batch))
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
        raise NotImplementedError(f"{type(self).__name__} needs a forward method")


class LikelihoodLoss(Objective, rebuildable=True):
    """-log p(x, labels): the sum over the paths that agree with the labels, as Baum-Welch has it.

    Examples:
        >>> from harhmm.emissions import Gaussian
        >>> hmm, x = HMM(2, Gaussian(2, 3)), torch.randn(4, 20, 3)
        >>> torch.allclose(LikelihoodLoss()(hmm, x), -hmm(x).sum() / 80)
        True
    """

    def forward(self, hmm: HMM, x: Any, labels: Any = None, lengths: Any = None) -> Tensor:
        trellis = hmm.trellis(x, lengths)
        return -trellis.constrained(labels).log_likelihood().sum() / trellis.count(labels)


class MMIELoss(Objective, rebuildable=True):
    """Maximum mutual information estimation: -log p(labels | x), summed exactly.

    The denominator sums over all paths, and the numerator over those that agree with the labels.

    Args:
        scale: multiplies the log emissions, which are overconfident where windows overlap.
        boost: is added to the score of each wrong state in the denominator, so that steps which
            are right by a small margin still have a gradient.
        noise: the deviation of Gaussian noise on the emission's input, in training mode. A
            projection was fitted to these very steps, and those of new wearers scatter more.
        cross_entropy: the share of the loss that is each step's cross-entropy instead. A tenth
            keeps a network that trains from its first step from leaning on the transitions.

    Examples:
        >>> hmm = HMM(2, torch.nn.Linear(3, 2))
        >>> x, labels = torch.randn(4, 20, 3), torch.randint(2, (4, 20))
        >>> MMIELoss(boost=0.5)(hmm, x, labels).backward()
    """

    def __init__(
        self, scale: float = 1.0, boost: float = 0.0, noise: float = 0.0, cross_entropy: float = 0.0
    ) -> None:
        super().__init__()
        require_range("scale", scale, 1e-12)
        require_range("boost", boost, 0)
        require_range("noise", noise, 0)
        require_range("cross_entropy", cross_entropy, 0, 1)
        self.scale, self.boost, self.noise, self.cross_entropy = scale, boost, noise, cross_entropy

    def extra_repr(self) -> str:
        return f"scale={self.scale}, boost={self.boost}, noise={self.noise}"

    def _add_noise(self, features: Tensor) -> Tensor:
        noisy = self.noise and self.training
        return features + self.noise * normal_like(features) if noisy else features

    def forward(self, hmm: HMM, x: Any, labels: Any = None, lengths: Any = None) -> Tensor:
        if labels is None:
            raise InputError("MMIE needs labels")
        trellis = hmm.trellis(x, lengths, perturb=self._add_noise).scaled(self.scale).centred()
        loss = -trellis.log_posterior(labels, self.boost).sum() / trellis.count(labels)
        if not self.cross_entropy:
            return loss
        by_step = _cross_entropy(hmm, trellis, labels, _SMOOTHING)
        return (1 - self.cross_entropy) * loss + self.cross_entropy * by_step


class CrossEntropyLoss(Objective, rebuildable=True):
    """Frame-level training: the cross-entropy of each step's scores, without the transitions.

    Args:
        smoothing: the share of each target that is spread over all labels. It bounds how strongly
            one step can later contradict the transitions.

    Examples:
        >>> x, labels = torch.zeros(1, 5, 4), torch.zeros(1, 5)
        >>> CrossEntropyLoss()(HMM(4, torch.nn.Identity()), x, labels).exp()
        tensor(4.)
    """

    def __init__(self, smoothing: float = 0.0) -> None:
        super().__init__()
        require_range("smoothing", smoothing, 0, 1)
        self.smoothing = smoothing

    def forward(self, hmm: HMM, x: Any, labels: Any = None, lengths: Any = None) -> Tensor:
        if labels is None:
            raise InputError("the cross-entropy needs labels")
        return _cross_entropy(hmm, hmm.trellis(x, lengths), labels, self.smoothing)


def _cross_entropy(hmm: HMM, trellis: Trellis, labels: Any, smoothing: float) -> Tensor:
    scores, targets = trellis.scores, trellis.step_labels(labels)
    if isinstance(scores, list):
        scores, targets = torch.cat(scores), torch.cat(targets)
    scores, targets = scores.flatten(0, -2), targets.flatten()
    if trellis.n_labels < hmm.n_states:
        scores = (scores[..., None] + hmm.transitions.membership().log()).logsumexp(1)
    total = cross_entropy(
        scores, targets, ignore_index=-1, reduction="sum", label_smoothing=smoothing
    )
    labelled: Tensor = targets >= 0
    return total / labelled.sum().clamp(min=1)
