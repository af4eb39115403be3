"""One small HMM for each activity, joined into a graph."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice, require_range
from harhmm._torch.devices import dtype_of
from harhmm.transitions._base import Transitions

TOPOLOGIES = ("ergodic", "left_to_right")
_PSEUDO_COUNT = 0.5


class ActivityGraph(Transitions, rebuildable=True):
    """Joins a small HMM for each activity. At each step the activity continues or switches:

        within an activity a:   (1 - switch[a]) * inner[i, j]
        from a to another, b:   switch[a] * successor[a, b] * entry[j]

    Args:
        states: how many each activity has.
        topology: "left_to_right" enters an activity at its first state and never goes back. Any
            state may leave, so that a bout can be shorter than its model.
        switch_probability: fixed at this value; if None, learned.
        bigram: learn `switch` for each activity, and `successor`. Otherwise there is one switching
            probability, and every other activity is as likely to follow.
        chain: if False, windows are independent of each other.

    Attributes:
        owner: [state], the activity to which each state belongs.
        n_labels: the number of activities.

    Examples:
        >>> graph = ActivityGraph([3, 2, 1])
        >>> graph.owner.tolist(), graph.between_activities().sum(1).round().tolist()
        ([0, 0, 0, 1, 1, 2], [1.0, 1.0, 1.0])
    """

    def __init__(
        self,
        states: Sequence[int],
        topology: str = "ergodic",
        switch_probability: float | None = None,
        bigram: bool = False,
        chain: bool = True,
    ) -> None:
        if not len(states) or min(states) < 1:
            raise InputError("every activity needs at least one state")
        super().__init__(sum(states))
        require_choice("topology", topology, TOPOLOGIES)
        switch = 0.05 if switch_probability is None else switch_probability
        require_range("switch_probability", switch, 1e-9, 1 - 1e-6)
        self.states = list(states)
        self.topology = topology
        self.bigram = bigram
        self.chain = chain
        self.switch_probability = switch_probability
        self.n_labels = count = len(states)
        self.owner = owner = torch.arange(count).repeat_interleave(torch.tensor(self.states))
        self.inner_logits = nn.Parameter(2.0 * torch.eye(len(owner)))
        self.switch_logits = nn.Parameter(torch.full((count if bigram else 1,), switch).logit())
        self.successor_logits = nn.Parameter(torch.zeros(count, count))

    def estimates(self) -> dict[str, Tensor]:
        return {"transition": self.between_states()}

    def extra_repr(self) -> str:
        shown = ("states", "topology", "bigram", "chain")
        return ", ".join(f"{name}={getattr(self, name)}" for name in shown)

    def n_free_values(self, name: str) -> int:
        count, ordered = self.n_labels, self.topology == "left_to_right"
        if not self.chain:
            return 0
        if name == "inner_logits":
            return sum((size - 1) * (1 if ordered else size) for size in self.states)
        if name == "switch_logits":
            return len(self.switch_logits) if self.switch_probability is None and count > 1 else 0
        return count * max(count - 2, 0) if self.bigram else 0

    def log_initial(self) -> Tensor:
        # A recording may begin anywhere in any activity.
        return -(
            (self.owner[:, None] == self.owner).sum(1, dtype=dtype_of(self)) * len(self.states)
        ).log()

    def log_transition(self) -> Tensor:
        if not self.chain:
            return self.log_initial().expand(len(self.owner), -1)
        allowed = same = self.owner[:, None] == self.owner
        entry = -same.sum(1, dtype=dtype_of(self)).log()
        if self.topology == "left_to_right":
            allowed = same.triu().tril(1)
            entry = torch.zeros_like(entry).masked_fill(same.triu(1).any(0), -torch.inf)
        inner = self.inner_logits.masked_fill(~allowed, -torch.inf).log_softmax(1)
        if len(self.states) == 1:
            return inner
        switch = (
            self.switch_logits if self.switch_probability is None else self.switch_logits.detach()
        )
        switch = switch.expand(len(self.states))[self.owner, None]
        itself = torch.eye(len(self.states), dtype=torch.bool, device=same.device)
        successor = self.successor_logits if self.bigram else self.successor_logits.detach()
        successor = successor.masked_fill(itself, -torch.inf).log_softmax(1)
        successor = successor[self.owner[:, None], self.owner]
        log_sigmoid = nn.functional.logsigmoid
        return (log_sigmoid(-switch) + inner).where(same, log_sigmoid(switch) + successor + entry)

    @torch.no_grad()
    def between_activities(self) -> Tensor:
        """Give the probability of each activity after each other, from a uniformly drawn state.

        Returns:
            [from, to] probabilities.
        """
        member = self.membership()
        return (member / member.sum(0)).T @ self.log_transition().exp() @ member

    @torch.no_grad()
    def update(self, transition_counts: Tensor, start_counts: Tensor | None = None) -> None:
        self.inner_logits.copy_((transition_counts + _PSEUDO_COUNT).log())
        member = self.membership().to(transition_counts)
        between = member.T @ transition_counts @ member
        stays = between.diag()
        switches = between.sum(1) - stays
        if self.bigram:
            self.successor_logits.copy_((between + _PSEUDO_COUNT).log())
        else:
            stays, switches = stays.sum(), switches.sum()
        if self.switch_probability is None:
            # The prior is one switch in twenty steps: files of a single activity show none.
            self.switch_logits.copy_(((switches + 1) / (stays + 19)).log())
