"""Shifted negative-binomial durations, as an expanded-state HMM."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from harhmm._errors import InputError
from harhmm._part import Part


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
