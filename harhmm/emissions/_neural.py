"""A small network as an emission."""

from torch import Tensor, nn

from harhmm._errors import require_range
from harhmm.emissions._base import Emission


class Perceptron(Emission):
    """Log probabilities from one hidden layer, with dropout before and after it.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        hidden: the size of the hidden layer.
        dropout: the share of values that training drops.

    Examples:
        >>> import torch
        >>> Perceptron(3, 8)(torch.zeros(5, 20, 8)).shape
        torch.Size([5, 20, 3])
    """

    def __init__(
        self, n_states: int, n_features: int, hidden: int = 256, dropout: float = 0.3
    ) -> None:
        super().__init__(n_states, n_features)
        require_range("hidden", hidden, 1)
        require_range("dropout", dropout, 0, 0.99)
        self.layers = nn.Sequential(
            nn.Dropout(dropout),
            nn.Linear(n_features, hidden),
            nn.GELU(),
            nn.Dropout(dropout),
            nn.Linear(hidden, n_states),
            nn.LogSoftmax(-1),
        )

    def forward(self, features: Tensor) -> Tensor:
        scores: Tensor = self.layers(features.nan_to_num(0.0))
        return scores
