"""Transitions with an explicit length for each bout: a hidden semi-Markov model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._logits import checked_values
from harhmm.transitions._base import Transitions
from harhmm.transitions._dense import Dense
from harhmm.transitions._lengths import Lengths, split_by_label


class Durations(Transitions):
    """A bout of a state, or of an activity, lasts `least` steps plus a negative-binomial number.

    EM and gradients learn each mean length. A sequence begins with a new bout, and may end within
    one. Each state is split into `least + stages - 1` phases, over which `log_transition` and
    `log_initial` run; an `HMM` sums over them, and shows only its states.

    Args:
        between: the number of states; or transitions, such as an `ActivityGraph`, which say what
            follows a bout and how states change within one.
        least: the least length in steps, for all or for each label.
        stages: the negative binomial's shape, likewise. 1 is geometric; more make lengths alike.

    Examples:
        >>> durations = Durations(2, least=3, stages=2)
        >>> durations.mean_lengths = [5.0, 20.0]
        >>> durations.length_probabilities(4)[0].detach()
        tensor([0.0000, 0.0000, 0.2500, 0.2500])
    """

    def __init__(
        self,
        between: int | Transitions,
        least: int | Sequence[int] = 1,
        stages: int | Sequence[int] = 3,
    ) -> None:
        between = between if isinstance(between, Transitions) else Dense(between)
        if type(between).forward is not Transitions.forward or isinstance(between, Durations):
            raise InputError(f"durations cannot be added to {type(between).__name__}")
        super().__init__(between.n_states)
        self.between, self.owner, self.n_labels = between, between.owner, between.n_labels
        self.lengths = Lengths(between.n_labels, least, stages)

    @property
    def mean_lengths(self) -> Tensor:
        """[label], in steps; may be assigned."""
        return self.lengths.means

    @mean_lengths.setter
    def mean_lengths(self, value: Any) -> None:
        means = checked_values("mean_lengths", value, self.lengths.stay_logits)
        if (means < self.lengths.least).any():
            raise InputError("mean_lengths must be at least the least lengths")
        self.lengths.set_means(means)

    def length_probabilities(self, longest: int) -> Tensor:
        """Give the distribution of the bouts' lengths.

        Args:
            longest: the last length to list.

        Returns:
            [label, longest]: the probability of lasting 1, 2, ... steps.
        """
        lengths = self.lengths
        extra = torch.arange(1, longest + 1, device=lengths.least.device) - lengths.least[:, None]
        distribution = torch.distributions.NegativeBinomial(
            lengths.stages[:, None], logits=lengths.stay_logits[:, None]
        )
        probabilities: Tensor = distribution.log_prob(
            extra.clamp(min=0).to(lengths.stay_logits)
        ).exp()
        return probabilities * (extra >= 0)

    def forward(self, steps: Tensor | None = None) -> tuple[Tensor, Tensor]:
        transition, initial = self.between()
        return self.lengths.chain(transition, initial, self.owner)

    def log_transition(self) -> Tensor:
        return self.forward()[0]

    def log_initial(self) -> Tensor:
        return self.forward()[1]

    @torch.no_grad()
    def update(self, transition_counts: Tensor, start_counts: Tensor | None = None) -> None:
        counts = transition_counts.reshape(2 * (self.n_states, self.lengths.n_phases))
        self.lengths.update(counts, self.owner)
        self.between.update(counts.sum((1, 3)), start_counts)

    def _over_states(self) -> Transitions:
        return self.between

    def _between_states(self) -> Tensor:
        # A bout of mean length m ends at one step in m.
        within, across = split_by_label(self.between.log_transition(), self.owner)
        ending = 1 / self.mean_lengths[self.owner, None]
        return (1 - ending) * within.exp() + ending * across.exp()

    def _estimates(self) -> dict[str, Tensor]:
        return {"transition": self._between_states(), "mean_lengths": self.mean_lengths}

    def _reorder(self, order: Tensor) -> None:
        self.between._reorder(order)
        for values in (self.lengths.least, self.lengths.stages, self.lengths.stay_logits):
            values.data = values.data[order]

    def _repeats_paths(self) -> bool:
        return bool((self.lengths.stages > 1).any())

    def _begin(self, counts: Tensor) -> None:
        self.between._begin(counts)
        if self.lengths.stay_logits.requires_grad and not self.lengths.stay_logits.any():
            member = self.membership().to(counts)
            between = member.T @ counts @ member
            means = (between.sum(1) + 1) / (between.sum(1) - between.diag() + 1)
            self.lengths.set_means(means.maximum(self.lengths.least + 1))

    def _n_redundant(self) -> int:
        """Count the self-transition probabilities, whose place the lengths take."""
        base = self.between
        if isinstance(base, Dense) and base.transition_logits.requires_grad:
            return int(((base.transition.diag() > 0) & (base.transition.diag() < 1)).sum())
        switch = getattr(base, "switch_logits", None)
        return base._n_free("switch_logits") if switch is not None and switch.requires_grad else 0
