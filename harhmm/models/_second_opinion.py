"""What joins a recognizer's emission: a network that scores activities, and their weights."""

import torch
from torch import Tensor, nn

from harhmm.emissions import Perceptron

_LIMIT = 6.0  # standard deviations; a wilder feature would decide alone


class SecondOpinion(nn.Module):
    """weight * network(features) + offsets, which is added to the scaled log emissions.

    It reads the standardised features, since a linear projection loses what a network could use.

    Args:
        hidden: the size of the network's hidden layer; 0 for no network.
    """

    weight: Tensor
    offsets: Tensor

    def __init__(self, n_activities: int, n_features: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.network = Perceptron(n_activities, n_features, hidden, dropout) if hidden else None
        self.register_buffer("weight", torch.tensor(1.0))
        self.register_buffer("offsets", torch.zeros(n_activities))

    @staticmethod
    def inputs(standardised: Tensor) -> Tensor:
        """What the network reads."""
        return standardised.nan_to_num(0.0).clamp(-_LIMIT, _LIMIT)

    def forward(self, standardised: Tensor) -> Tensor:
        """[window, feature] to [window, activity]."""
        if self.network is None:
            return self.offsets.expand(len(standardised), -1)
        scores: Tensor = self.network(self.inputs(standardised))
        return self.weight * scores + self.offsets
