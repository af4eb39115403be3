"""A least length and a negative-binomial one, as phases that a plain chain passes through."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from harhmm._errors import InputError
from harhmm._part import Part


def _for_each(name: str, value: int | Sequence[int], n_labels: int) -> Tensor:
    values = torch.as_tensor(value)
    if values.shape not in ((), (n_labels,)) or values.is_floating_point() or (values < 1).any():
        raise InputError(f"{name} must be a whole number from 1, or {n_labels} of them")
    return values.long().expand(n_labels).clone()


class Lengths(Part):
    """A bout lasts `least` steps, and one more for each stay before its `stages`-th advance.

    So each state gets `least - 1` phases that it must leave, and one for each stage. Advances take
    no time: a step may pass several stages, or all that remain, which ends the bout.
    """

    least: Tensor
    stages: Tensor

    def __init__(
        self, n_labels: int, least: int | Sequence[int], stages: int | Sequence[int]
    ) -> None:
        super().__init__()
        self.register_buffer("least", _for_each("least", least, n_labels))
        self.register_buffer("stages", _for_each("stages", stages, n_labels))
        self.n_phases = int((self.least + self.stages).max()) - 1
        self.stay_logits = nn.Parameter(torch.zeros(n_labels))

    @property
    def means(self) -> Tensor:
        """[label], in steps."""
        return self.least + self.stages * self.stay_logits.exp()

    def set_means(self, means: Tensor) -> None:
        """As near as the least lengths allow."""
        self.stay_logits.data.copy_(((means - self.least).clamp(min=1e-3) / self.stages).log())

    def _moves(self) -> tuple[Tensor, Tensor, Tensor]:
        """[label, from, to] each, over the phases and then the end: allowed, stays, advances."""
        phases = torch.arange(self.n_phases + 1, device=self.least.device)
        stage = (phases - self.least[:, None] + 1)[:, None, :]  # below 0 in the fixed phases
        source, count = stage[..., :-1].mT, self.stages[:, None, None]
        ends = phases == self.n_phases
        target = count.expand_as(stage).where(ends, stage)
        fixed = (source < 0) & (stage == source + 1) & ~ends
        free = (source >= 0) & (source < count) & (target >= source) & (ends | (target < count))
        return fixed | free, free & ~ends, free * (target - source)

    def chain(self, transition: Tensor, initial: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
        """Logs over (state, phase), from those over the states and the label of each state."""
        allowed, stays, advances = self._moves()
        logits = self.stay_logits[:, None, None]
        moves = stays * logsigmoid(logits) + advances * logsigmoid(-logits)
        moves = moves.masked_fill(~allowed, -torch.inf)[owner]
        same = owner[:, None] == owner
        staying = torch.eye(len(owner), device=owner.device, dtype=transition.dtype).log()
        within = _renormalised(transition, same, staying)
        across = _renormalised(transition, ~same, within)  # with no way out, it begins anew
        first = torch.arange(self.n_phases, device=owner.device) == 0
        going_on = within[:, None, :, None] + moves[:, :, None, :-1]
        ending = (across[:, None, :, None] + moves[:, :, None, -1:]).masked_fill(~first, -torch.inf)
        neither = (going_on == -torch.inf) & (ending == -torch.inf)  # would give a NaN gradient
        both = going_on.masked_fill(neither, 0).logaddexp(ending).masked_fill(neither, -torch.inf)
        start = initial[:, None].masked_fill(~first, -torch.inf)
        return both.flatten(2).flatten(0, 1), start.flatten()

    @torch.no_grad()
    def update(self, counts: Tensor, owner: Tensor) -> None:
        """The M step, from the counts of moves [state, phase, state, phase]."""
        same = (owner[:, None] == owner)[:, None, :, None]
        moves = torch.cat([(counts * same).sum(2), (counts * ~same).sum(2)[..., :1]], 2)
        moves = moves.new_zeros(len(self.least), *moves.shape[1:]).index_add_(0, owner, moves)
        _, stays, advances = self._moves()
        stayed, advanced = (moves * stays).sum((1, 2)), (moves * advances).sum((1, 2))
        odds = (stayed + 1e-8) / (advanced + 1e-8)
        self.stay_logits.copy_(odds.log().where(stayed + advanced > 1e-8, self.stay_logits))


def _renormalised(transition: Tensor, kept: Tensor, otherwise: Tensor) -> Tensor:
    """Each row over its `kept` moves; `otherwise`'s row where it has none."""
    kept = kept & (transition > -torch.inf)
    some = kept.any(1, keepdim=True)
    rows = transition.masked_fill(~kept, -torch.inf).masked_fill(~some, 0)
    return rows.log_softmax(1).where(some, otherwise)
