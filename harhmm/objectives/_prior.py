"""A prior that holds a model near its present parameters."""

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm._torch.devices import to_float64
from harhmm.emissions import Gaussian

# Beside the means, a step of 0.1 in another parameter costs as much as one deviation.
_BESIDE_MEANS = 100.0


class MAPPrior(nn.Module):
    """The negative log prior of an HMM's trainable parameters, centred on a copy of them.

    A Gaussian's mean costs half its squared Mahalanobis distance, so `weight` counts steps observed
    at the old mean, and with `LikelihoodLoss` the optimum is the closed form of MAP adaptation.

    Any other parameter costs half its squared change. In a model with Gaussians that is multiplied
    by 100, so that one `weight` suits both kinds: logits and a network's weights act on a far
    smaller scale than the means, and a change of 0.1 in them then costs as much as moving a mean by
    one standard deviation.

    Args:
        hmm: the model to stay near. It is not changed, and may be the one that trains.
        weight: multiplies the whole.
        shift_weight: if given, the means may also move together, which counts for so many steps.
        isotropic: let every parameter, the means too, cost half its squared change.

    Examples:
        >>> from harhmm import HMM
        >>> hmm = HMM(2, Gaussian(2, 1))
        >>> prior = MAPPrior(hmm, weight=10.0)
        >>> hmm.emission.means = hmm.emission.means + 1
        >>> round(prior(hmm).item(), 3)
        10.0
    """

    def __init__(
        self,
        hmm: nn.Module,
        weight: float = 1.0,
        *,
        shift_weight: float | None = None,
        isotropic: bool = False,
    ) -> None:
        super().__init__()
        require_range("weight", weight, 0)
        require_range("shift_weight", 1 if shift_weight is None else shift_weight, 1e-9)
        if getattr(hmm, "emission", hmm) is None:
            raise InputError("a prior needs a model with an emission: fit it first")
        self.weight, self.shift_weight, self.isotropic = weight, shift_weight, isotropic
        self._places = {name: place for place, (name, _) in enumerate(hmm.named_parameters())}
        for place, parameter in enumerate(hmm.parameters()):
            self.register_buffer(f"centre_{place}", parameter.detach().clone())
        gaussians = (
            [] if isotropic else [m for m in hmm.named_modules() if isinstance(m[1], Gaussian)]
        )
        for name, gaussian in gaussians:
            place = self._places[f"{name}.offsets".lstrip(".")]
            self.register_buffer(f"whitener_{place}", gaussian.whitener().detach())
        self._stiffness = _BESIDE_MEANS if gaussians else 1.0
        if shift_weight is not None and not gaussians:
            raise InputError("shift_weight needs Gaussian emissions")

    def forward(self, hmm: nn.Module) -> Tensor:
        """Say how far a model has moved.

        Args:
            hmm: a model with the parameters of the one that the prior was made from.

        Returns:
            A scalar, which is 0 at the centre. It weighs against a loss that is summed over steps.
        """
        total = torch.zeros(())
        for name, parameter in hmm.named_parameters():
            if name not in self._places:
                raise InputError(f"the prior was made from a model without {name}")
            if not parameter.requires_grad:
                continue
            centre = getattr(self, f"centre_{self._places[name]}")
            change = (parameter - centre).where(centre.isfinite(), 0)
            whitener = getattr(self, f"whitener_{self._places[name]}", None)
            if whitener is None:
                total = total + 0.5 * self.weight * self._stiffness * change.square().sum()
            else:
                total = total + self._of_means(to_float64(change), whitener).to(change.dtype)
        return total

    def _of_means(self, changes: Tensor, whitener: Tensor) -> Tensor:
        def costs(shifts: Tensor) -> Tensor:
            return 0.5 * (whitener.to(shifts) @ shifts[..., None]).square().sum((1, 2))

        if self.shift_weight is None:
            return self.weight * costs(changes).sum()
        shared = changes.sum(0) * self.weight / (len(changes) * self.weight + self.shift_weight)
        return (
            self.weight * costs(changes - shared).sum()
            + self.shift_weight * costs(shared[None]).mean()
        )
