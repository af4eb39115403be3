"""`Recognizer.model`: the modules of a recognizer's HMM, from features to log emissions."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from harhmm.emissions import log_scores
from harhmm.inference import Ragged
from harhmm.models import HMM, ActivityParts


class EmissionView(nn.Module):
    """Shares all modules with `hmm`, so that moving or training either one changes both."""

    def __init__(self, hmm: HMM) -> None:
        super().__init__()
        parts = ActivityParts.of(hmm)
        self.projection, self.emission = parts.projection, parts.emission
        self.transitions = parts.graph
        self.hmm, self.training = hmm, hmm.training

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "emission" and "hmm" in self._modules:
            parts = replace(ActivityParts.of(self.hmm), emission=value)
            self.hmm.emission = parts.to_hmm().emission
        super().__setattr__(name, value)

    @property
    def graph(self) -> nn.Module:
        """The `transitions`. A submodule of this name would clash with that of `torch.fx`."""
        return self.transitions

    @property
    def emission_scale(self) -> float:
        """The factor by which the HMM's scores exceed these."""
        return ActivityParts.of(self.hmm).emission_scale

    def forward(self, features: Tensor, lengths: Any = None) -> Tensor:
        """Map windows [window, feature], end to end, to log scores over the emission's weight."""
        fusion: Any = self.hmm.emission
        if self.hmm.encoder is not None:
            features = self.hmm._read(features, lengths).steps
        ragged = (
            None if lengths is None else Ragged(torch.as_tensor(lengths), device=features.device)
        )
        scale: Tensor = fusion.weights[0].detach()
        return log_scores(fusion, features, ragged, self.hmm.n_states) / scale
