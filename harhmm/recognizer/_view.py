"""`Recognizer.model`: the modules of a recognizer's HMM, from features to log emissions."""

from typing import Any

import torch
from torch import Tensor, nn

from harhmm.emissions import BackOff, log_scores
from harhmm.inference import Ragged
from harhmm.models import HMM, back_off_of, emission_of, members_of, projection_of, set_emission


class EmissionView(nn.Module):
    """Shares all modules with `hmm`, so that moving or training either one changes both."""

    def __init__(self, hmm: HMM) -> None:
        super().__init__()
        self.projection, self.emission = projection_of(hmm), emission_of(hmm)
        self.transitions = hmm.transitions.over_states()
        self.hmm, self.training = hmm, hmm.training

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "emission" and "hmm" in self._modules:
            old = back_off_of(self.hmm)
            set_emission(
                self.hmm, value if old is None else BackOff(value, old.general, old.states)
            )
        super().__setattr__(name, value)

    @property
    def graph(self) -> nn.Module:
        """The `transitions`. A submodule of this name would clash with that of `torch.fx`."""
        return self.transitions

    @property
    def emission_scale(self) -> float:
        """The factor by which the HMM's scores exceed these."""
        return members_of(self.hmm).weight_of("emission")

    def forward(self, features: Tensor, lengths: Any = None) -> Tensor:
        """Map windows [window, feature], end to end, to log scores over the emission's weight."""
        fusion = members_of(self.hmm)
        if self.hmm.encoder is not None:
            features = self.hmm.sequences(features, lengths).steps
        ragged = (
            None if lengths is None else Ragged(torch.as_tensor(lengths), device=features.device)
        )
        scale = fusion.weights[fusion.names.index("emission")].detach()
        return log_scores(fusion, features, ragged, self.hmm.n_states) / scale
