"""Transitions with an explicit length for each bout: a hidden semi-Markov model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from harhmm._errors import InputError
from harhmm._parts.parameters import checked_values, estimate
from harhmm._parts.part import Part
from harhmm.transitions._base import Transitions
from harhmm.transitions._dense import Dense


class Durations(Transitions, rebuildable=True):
    """A bout of a state, or of an activity, lasts `least` steps plus a negative-binomial number.

    EM and gradients learn each mean length. A sequence begins with a new bout, and may end within
    one. Each state is split into `least + stages - 1` phases, over which `log_transition` and
    `log_initial` run; an `HMM` sums over them, and shows only its states.

    Args:
        between: the number of states; or transitions, such as an `ActivityGraph`, which say what
            follows a bout and how states change within one.
        least: the least length in steps, for all or for each label.
        stages: the negative binomial's shape, likewise. 1 is geometric; more make lengths alike.

    Attributes:
        mean_lengths: [label], the mean length of a bout in steps. It may be assigned.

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
        return estimate(self.lengths.means, self.lengths.stay_logits)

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

    def over_states(self) -> Transitions:
        return self.between

    def between_states(self) -> Tensor:
        # A bout of mean length m ends at one step in m.
        within, across = split_by_label(self.between.log_transition(), self.owner)
        ending = 1 / self.mean_lengths[self.owner, None]
        return (1 - ending) * within.exp() + ending * across.exp()

    def estimates(self) -> dict[str, Tensor]:
        return {"transition": self.between_states(), "mean_lengths": self.mean_lengths}

    def reorder_states(self, order: Tensor) -> None:
        self.between.reorder_states(order)
        for values in (self.lengths.least, self.lengths.stages, self.lengths.stay_logits):
            values.data = values.data[order]

    def repeats_paths(self) -> bool:
        return bool((self.lengths.stages > 1).any())

    def initialize_from_counts(self, counts: Tensor) -> None:
        self.between.initialize_from_counts(counts)
        if self.lengths.stay_logits.requires_grad and not self.lengths.stay_logits.any():
            member = self.membership().to(counts)
            between = member.T @ counts @ member
            means = (between.sum(1) + 1) / (between.sum(1) - between.diag() + 1)
            self.lengths.set_means(means.maximum(self.lengths.least + 1))

    def n_redundant_values(self) -> int:
        # The lengths take the place of the self-transition probabilities.
        base = self.between
        if isinstance(base, Dense) and base.transition_logits.requires_grad:
            return int(((base.transition.diag() > 0) & (base.transition.diag() < 1)).sum())
        switch = getattr(base, "switch_logits", None)
        return (
            base.n_free_values("switch_logits")
            if switch is not None and switch.requires_grad
            else 0
        )


def _per_label(name: str, value: int | Sequence[int], n_labels: int) -> Tensor:
    values = torch.as_tensor(value)
    if values.shape not in ((), (n_labels,)) or values.is_floating_point() or (values < 1).any():
        raise InputError(f"{name} must be a whole number from 1, or {n_labels} of them")
    return values.long().expand(n_labels).clone()


class Lengths(Part):
    """A bout lasts `least` steps, plus a negative-binomial number with `stages` as its shape.

    Each state is expanded into `least - 1` phases without a self-transition, and one phase for each
    stage. Each stay in a stage adds a step. Advances take no time: a step may pass several stages,
    or all that remain, which ends the bout.
    """

    least: Tensor
    stages: Tensor

    def __init__(
        self, n_labels: int, least: int | Sequence[int], stages: int | Sequence[int]
    ) -> None:
        super().__init__()
        self.register_buffer("least", _per_label("least", least, n_labels))
        self.register_buffer("stages", _per_label("stages", stages, n_labels))
        self.n_phases = int((self.least + self.stages).max()) - 1
        self.stay_logits = nn.Parameter(torch.zeros(n_labels))

    @property
    def means(self) -> Tensor:
        """The mean durations [label], in steps."""
        return self.least + self.stages * self.stay_logits.exp()

    def set_means(self, means: Tensor) -> None:
        """Set the mean durations [label], as nearly as the minimum durations allow."""
        self.stay_logits.data.copy_(((means - self.least).clamp(min=1e-3) / self.stages).log())

    def _phase_transitions(self) -> tuple[Tensor, Tensor, Tensor]:
        """Which transitions between phases are allowed, and the stays and advances that each takes.

        All three are [label, from, to], and the last target is the end of the bout.
        """
        phases = torch.arange(self.n_phases + 1, device=self.least.device)
        stage = (phases - self.least[:, None] + 1)[:, None, :]  # below 0 in the fixed phases
        source, count = stage[..., :-1].mT, self.stages[:, None, None]
        ends = phases == self.n_phases
        target = count.expand_as(stage).where(ends, stage)
        fixed = (source < 0) & (stage == source + 1) & ~ends
        free = (source >= 0) & (source < count) & (target >= source) & (ends | (target < count))
        return fixed | free, free & ~ends, free * (target - source)

    def chain(self, transition: Tensor, initial: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
        """Expand log transitions and a log start to (state, phase); `owner` labels each state."""
        allowed, stays, advances = self._phase_transitions()
        logits = self.stay_logits[:, None, None]
        logs = stays * logsigmoid(logits) + advances * logsigmoid(-logits)
        logs = logs.masked_fill(~allowed, -torch.inf)[owner]
        within, across = split_by_label(transition, owner)
        first = torch.arange(self.n_phases, device=owner.device) == 0
        continuing = within[:, None, :, None] + logs[:, :, None, :-1]
        ending = (across[:, None, :, None] + logs[:, :, None, -1:]).masked_fill(~first, -torch.inf)
        neither = (continuing == -torch.inf) & (ending == -torch.inf)  # would give a NaN gradient
        both = torch.stack([continuing.masked_fill(neither, 0), ending.expand_as(continuing)])
        both = both.logsumexp(0).masked_fill(neither, -torch.inf)
        start = initial[:, None].masked_fill(~first, -torch.inf)
        return both.flatten(2).flatten(0, 1), start.flatten()

    @torch.no_grad()
    def update(self, counts: Tensor, owner: Tensor) -> None:
        """The M step, from the transition counts [state, phase, state, phase]."""
        same = (owner[:, None] == owner)[:, None, :, None]
        pooled = torch.cat([(counts * same).sum(2), (counts * ~same).sum(2)[..., :1]], 2)
        pooled = pooled.new_zeros(len(self.least), *pooled.shape[1:]).index_add_(0, owner, pooled)
        _, stays, advances = self._phase_transitions()
        stayed, advanced = (pooled * stays).sum((1, 2)), (pooled * advances).sum((1, 2))
        odds = (stayed + 1e-8) / (advanced + 1e-8)
        self.stay_logits.copy_(odds.log().where(stayed + advanced > 1e-8, self.stay_logits))


def split_by_label(transition: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log transitions given that a bout goes on, and given that it ends."""
    same = owner[:, None] == owner
    staying = torch.eye(len(owner), device=owner.device, dtype=transition.dtype).log()
    within = _renormalised(transition, same, staying)
    return within, _renormalised(transition, ~same, within)  # with no exit, the bout restarts


def _renormalised(transition: Tensor, kept: Tensor, otherwise: Tensor) -> Tensor:
    """Renormalise each row over its `kept` entries; a row with none comes from `otherwise`."""
    kept = kept & (transition > -torch.inf)
    any_kept = kept.any(1, keepdim=True)
    rows = transition.masked_fill(~kept, -torch.inf).masked_fill(~any_kept, 0)
    return rows.log_softmax(1).where(any_kept, otherwise)
