"""All state paths of a batch with their scores: what every query and every loss is written on."""

import copy
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from harhmm._errors import InputError, require_choice, require_range
from harhmm._torch.devices import holds, to_float64, upload
from harhmm.inference import _functions, _paths
from harhmm.inference._functions import BestPath
from harhmm.inference._ragged import Bucket
from harhmm.inference._sequences import Sequences, Supervision

DECODERS = ("posterior", "viterbi", "revise")
_REVISE_BELOW = 0.2


def by_phase(scores: Tensor, log_initial: Tensor) -> Tensor:
    """Repeat [..., state] for each phase, if explicit durations split the states into phases."""
    phases = log_initial.shape[0] // scores.shape[-1]
    return scores if phases == 1 else scores.repeat_interleave(phases, -1)


def by_state(probabilities: Tensor, n_states: int) -> Tensor:
    """Sum [..., state * phase] over the phases."""
    if probabilities.shape[-1] == n_states:
        return probabilities
    return torch.unflatten(probabilities, -1, (n_states, -1)).sum(-1)


def require_possible(log_likelihoods: Tensor) -> None:
    """Refuse the first sequence whose log-likelihood is -inf."""
    if (impossible := log_likelihoods == -torch.inf).any():
        raise InputError(f"no path of the model allows sequence {int(impossible.nonzero()[0, 0])}")


def _check_shapes(
    scores: Tensor, transition: Tensor, initial: Tensor, owner: Tensor | None
) -> None:
    """Every kernel trusts these shapes, whichever query or supervision leads to it."""
    if scores.ndim != 2 or not scores.shape[1]:
        raise InputError(
            f"each step needs a score for each state, not the shape {list(scores.shape)}"
        )
    if transition.ndim > 2 and transition.shape[:-2] != scores.shape[:1]:
        raise InputError("log_transition must be one matrix, or one for each step")
    states, phases = scores.shape[1], initial.numel()
    fits = initial.ndim == 1 and transition.shape[-2:] == (phases, phases)
    if not fits or phases % states or not phases:
        raise InputError(
            f"with {states} states, log_transition must be [{states}, {states}] and log_initial "
            f"[{states}], or a multiple for phases; not {list(transition.shape)} and "
            f"{list(initial.shape)}"
        )
    if owner is not None and (owner.shape != (states,) or owner.is_floating_point()):
        raise InputError(f"owner must be {states} integers, the label of each state")


class Trellis:
    """The scores of all state paths through a batch of sequences. `HMM.trellis` makes one.

    A path scores its initial state, its transitions and its emissions. A trellis never changes:
    methods such as `scaled` and `constrained` return a new one, and gradients pass through them.
    Results are tensors in the form of the data, which is [batch, time, ...] for a padded batch.

    Args:
        scores: log emissions [batch, time, state], or in another form that `HMM` takes.
        log_transition: [from, to]; or [batch, time, from, to], for the transition into each step.
        log_initial: [state]. Under `Durations`, this and the transitions run over the phases.
        lengths: [batch]; by default every sequence fills the time axis.
        owner: [state], the label that each state stands for; by default the state itself.
        n_labels: how many labels there are; by default, as many as `owner` names.

    Examples:
        >>> scores = torch.tensor([[[0.9, 0.1], [0.2, 0.8]]]).log()
        >>> trellis = Trellis(scores, torch.zeros(2, 2), torch.zeros(2))
        >>> numerator = trellis.constrained([[0, 1]]).log_likelihood()
        >>> (numerator - trellis.log_likelihood()).exp()  # p(labels | x)
        tensor([0.7200])
    """

    def __init__(
        self,
        scores: Any,
        log_transition: Tensor,
        log_initial: Tensor,
        lengths: Any = None,
        *,
        owner: Tensor | None = None,
        n_labels: int | None = None,
    ) -> None:
        sequences = Sequences(scores, lengths)
        if log_transition.ndim != 2:
            log_transition = sequences.flatten(log_transition)
        self._set_up(sequences, sequences.steps, (log_transition, log_initial), owner, n_labels)
        if owner is not None and not holds(owner >= 0, owner < self.n_labels):
            raise InputError(f"owner must lie between 0 and {self.n_labels - 1}")

    @classmethod
    def over(
        cls,
        sequences: Sequences,
        scores: Tensor,
        chain: tuple[Tensor, Tensor],
        *,
        owner: Tensor | None = None,
        n_labels: int | None = None,
    ) -> "Trellis":
        """Make the trellis of a batch that has been read already.

        Args:
            sequences: a result of `HMM.sequences`.
            scores: [step, state], the log emissions of its steps, which lie end to end.
            chain: the log transition, [from, to] or [step, from, to], and the log initial [state].
            owner, n_labels: the label of each state, and the number of labels.

        Returns:
            A trellis whose results have the form in which the sequences were given.
        """
        trellis: Trellis = cls.__new__(cls)
        trellis._set_up(sequences, scores, chain, owner, n_labels)
        return trellis

    def _set_up(
        self,
        sequences: Sequences,
        scores: Tensor,
        chain: tuple[Tensor, Tensor],
        owner: Tensor | None,
        n_labels: int | None,
    ) -> None:
        self.sequences, self._scores = sequences, scores
        self._transition, self.log_initial = chain
        _check_shapes(scores, *chain, owner)
        n_states = scores.shape[1]
        self.owner = torch.arange(n_states, device=scores.device) if owner is None else owner
        self.n_labels = n_labels or (n_states if owner is None else int(owner.max()) + 1)

    @property
    def scores(self) -> Any:
        """The log emissions [batch, time, state]; 0 in the padding."""
        return self.sequences.unflatten(self._scores, 0)

    @property
    def log_transition(self) -> Any:
        """[from, to]; or [batch, time, from, to], for the transition into each step."""
        matrices = self._transition
        return matrices if matrices.ndim == 2 else self.sequences.unflatten(matrices, 0)

    @property
    def lengths(self) -> Tensor:
        """[batch]."""
        return self.sequences.ragged.lengths

    def _rescored(self, scores: Tensor) -> "Trellis":
        trellis: Trellis = copy.copy(self)
        trellis._scores = scores
        return trellis

    def with_scores(self, scores: Any) -> "Trellis":
        """Replace the log emissions.

        Args:
            scores: in the form of `self.scores`.

        Returns:
            A trellis with the same transitions and lengths.
        """
        if (flat := self.sequences.flatten(scores)).shape != self._scores.shape:
            raise InputError("the new scores must have the shape of trellis.scores")
        return self._rescored(flat)

    def with_transition(self, log_transition: Tensor) -> "Trellis":
        """Replace the log transitions.

        Args:
            log_transition: in the form of `self.log_transition`.

        Returns:
            A trellis with the same emissions and lengths.
        """
        is_shared = self._transition.ndim == 2
        matrices = log_transition if is_shared else self.sequences.flatten(log_transition)
        if matrices.shape != self._transition.shape:
            raise InputError("the new transitions must have the shape of trellis.log_transition")
        trellis: Trellis = copy.copy(self)
        trellis._transition = matrices
        return trellis

    def scaled(self, scale: float | Tensor) -> "Trellis":
        """Multiply the log emissions, as the acoustic scale of speech recognition does.

        Args:
            scale: above 0; below 1 it gives the transitions more say.

        Returns:
            The scaled trellis.
        """
        if not isinstance(scale, Tensor):
            return self if scale == 1 else self._rescored(scale * self._scores)
        ruled_out = self._scores == -torch.inf  # times a gradient of 0, these would give NaN
        scores = scale * self._scores.masked_fill(ruled_out, 0)
        return self._rescored(scores.masked_fill(ruled_out, -torch.inf))

    def centred(self) -> "Trellis":
        """Subtract each step's best score, so that a difference of two sums keeps its precision.

        Returns:
            A trellis with the same posteriors and best paths.
        """
        best = self._scores.detach().amax(1, keepdim=True).nan_to_num(0.0, neginf=0.0)
        return self._rescored(self._scores - best)

    def _wrong_states(self, labels: Any) -> Tensor:
        """Return [step, state], True where a step has a label and the state stands for another."""
        column = self.sequences.read_labels(labels, self.n_labels)[:, None]
        return (column != self.owner) & (column >= 0)

    def constrained(self, labels: Any) -> "Trellis":
        """Keep only the paths that agree with the labels: the numerator of MMIE.

        Args:
            labels: [batch, time], with -1 for a step whose label is unknown; a `Transcript` or
                another `Supervision`; or None for no labels.

        Returns:
            A trellis in which every other path has the score -inf.
        """
        if labels is None:
            return self
        if isinstance(labels, Supervision):
            return labels.constrain(self)  # type: ignore[no-any-return]
        return self._rescored(self._scores.masked_fill(self._wrong_states(labels), -torch.inf))

    def boosted(self, labels: Any, boost: float) -> "Trellis":
        """Raise each path's score by its number of wrong steps: the denominator of boosted MMIE.

        Args:
            labels: [batch, time], with -1 for a step whose label is unknown. Under a `Transcript`,
                a state counts as wrong by the posterior probability of the other labels.
            boost: what a wrong step adds.

        Returns:
            The boosted trellis.
        """
        if not isinstance(labels, Supervision):
            return self._rescored(self._scores + boost * self._wrong_states(labels))
        if not boost:
            return self
        with torch.no_grad():
            right = self.sequences.flatten(self.constrained(labels).label_posteriors())
        return self._rescored(self._scores + boost * (1 - right[:, self.owner]))

    def step_labels(self, labels: Any) -> Any:
        """Check labels, and bring them into the form of the scores.

        Args:
            labels: [batch, time], with -1 for a step whose label is unknown.

        Returns:
            The labels as integers, with -1 in the padding too. For a `Transcript`, its likeliest
            label at each step.
        """
        if isinstance(labels, Supervision):
            return self.constrained(labels).decode()[0]
        return self.sequences.unflatten(self.sequences.read_labels(labels, self.n_labels), -1)

    def count(self, labels: Any = None) -> Tensor:
        """Count the steps that a loss is the mean over.

        Args:
            labels: [batch, time], with -1 for a step whose label is unknown.

        Returns:
            A scalar: the number of labelled steps, or of all steps if none has a label.
        """
        ragged = self.sequences.ragged
        steps = upload(ragged.host_lengths.sum().clamp(min=1), ragged.lengths.device)
        if labels is None or isinstance(labels, Supervision):
            return steps
        labelled = (self.sequences.read_labels(labels, self.n_labels) >= 0).sum()
        return labelled.where(labelled > 0, steps)

    def _problems(self) -> Iterator[tuple[Bucket, tuple[Tensor, Tensor, Tensor, Tensor]]]:
        """Yield each bucket of sequences, with the arguments for the inference functions."""
        scores, matrices = by_phase(self._scores, self.log_initial), self._transition
        for bucket in self.sequences.ragged.buckets():
            transition = matrices if matrices.ndim == 2 else bucket.padded(matrices)[:, 1:]
            yield bucket, (bucket.padded(scores), transition, self.log_initial, bucket.lengths)

    def log_likelihood(self) -> Tensor:
        """Compute the log-likelihood of each sequence, by the forward algorithm.

        Returns:
            [batch], the log of each sequence's sum. It is differentiable twice.
        """
        totals = [(b, _functions.log_likelihood(*problem)) for b, problem in self._problems()]
        return self.sequences.ragged.join_sequences(totals)

    def log_posterior(self, labels: Any, boost: float = 0.0) -> Tensor:
        """Compute log p(labels | x), which MMIE maximises. Both of its sums run in one call.

        Args:
            labels: [batch, time] with -1 where they are unknown, or a `Transcript`.
            boost: a margin that is added to the score of each wrong state in the denominator.

        Returns:
            [batch], the log-likelihood of the `constrained` trellis less that of the `boosted` one.
        """
        if isinstance(labels, Supervision) or type(self) is not Trellis:
            denominator = self.boosted(labels, boost).log_likelihood()
            return self.constrained(labels).log_likelihood() - denominator
        wrong, scores = self._wrong_states(labels), self._scores
        both = torch.stack([scores.masked_fill(wrong, -torch.inf), scores.add(wrong, alpha=boost)])
        both, results = by_phase(both, self.log_initial), []
        for bucket in self.sequences.ragged.buckets():
            transition = self._transition
            if transition.ndim > 2:
                transition = bucket.padded(transition)[:, 1:].repeat(2, 1, 1, 1)
            scores = bucket.padded(both, 1).flatten(0, 1)
            totals = _functions.log_likelihood(
                scores, transition, self.log_initial, bucket.lengths.repeat(2)
            )
            numerator, denominator = totals.view(2, -1)
            results.append((bucket, numerator - denominator))
        return self.sequences.ragged.join_sequences(results)

    def _smooth(self, **options: Any) -> tuple[list[tuple[Bucket, _functions.Posterior]], Tensor]:
        results = [(b, _functions.forward_backward(*p, **options)) for b, p in self._problems()]
        posteriors = [(b, by_state(r.posteriors, len(self.owner))) for b, r in results]
        return results, self.sequences.ragged.join_steps(posteriors)

    def _state_posteriors(self, differentiable: bool) -> Tensor:
        return self._smooth(differentiable=differentiable)[1]

    def _expectations(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log-likelihoods, the posteriors [step, state] and the counts by sequence."""
        (results, posteriors), ragged = self._smooth(transition_counts=True), self.sequences.ragged
        counts: Any = [(bucket, result.transition_counts) for bucket, result in results]
        totals = ragged.join_sequences([(b, r.log_likelihood) for b, r in results])
        return totals, posteriors, ragged.join_sequences(counts)

    def posteriors(self) -> Any:
        """Compute the posterior of each state at each step, by the forward-backward algorithm.

        Returns:
            [batch, time, state], with gradients; 0 in the padding.
        """
        return self.sequences.unflatten(self._state_posteriors(torch.is_grad_enabled()), 0)

    def _by_label(self, posteriors: Tensor) -> Tensor:
        kind = posteriors.device.type
        with torch.autocast(kind, enabled=False) if kind in ("cpu", "cuda") else nullcontext():
            return posteriors @ one_hot(self.owner, self.n_labels).to(posteriors.dtype)

    def label_posteriors(self) -> Any:
        """Add up the posteriors of each label's states.

        Returns:
            [batch, time, label], with gradients; 0 in the padding.
        """
        states = self._state_posteriors(torch.is_grad_enabled())
        return self.sequences.unflatten(self._by_label(states), 0)

    @torch.no_grad()
    def expectations(self, weights: Tensor | None = None) -> tuple[Tensor, Any, Tensor]:
        """Compute all that the E step of EM needs, in one pass and without gradients.

        Args:
            weights: [batch], how often each sequence counts in the transition counts.

        Returns:
            The log-likelihoods [batch], the posteriors [batch, time, state], and the expected
            number of each transition [from, to] in the whole batch.
        """
        totals, posteriors, counts = self._expectations()
        counts = counts if weights is None else counts * weights[:, None, None]
        return totals, self.sequences.unflatten(posteriors, 0), counts.sum(0)

    def _filter(self, n_states: int) -> Tensor:
        results = [(b, _functions.forward_filter(*p).posteriors) for b, p in self._problems()]
        return self.sequences.ragged.join_steps([(b, by_state(r, n_states)) for b, r in results])

    def filter(self) -> Any:
        """Compute the probability of each state at each step, given only the steps so far.

        Returns:
            [batch, time, state]; 0 in the padding.
        """
        return self.sequences.unflatten(self._filter(len(self.owner)), 0)

    def final_phases(self) -> Tensor:
        """Compute the probability of each state at the last step of each sequence.

        Returns:
            [batch, state]; under `Durations`, for each phase of each state. An empty sequence
            has no last step, and gets zeros.
        """
        ragged = self.sequences.ragged
        last = self._filter(len(self.log_initial))[ragged.firsts + ragged.lengths - 1]
        return last.masked_fill(ragged.lengths[:, None] == 0, 0)

    @torch.no_grad()
    def forecast(self, n_steps: int = 1) -> Tensor:
        """Compute the probability of each state at the steps that follow each sequence.

        Args:
            n_steps: how far to look ahead.

        Returns:
            [batch, n_steps, state].
        """
        require_range("n_steps", n_steps, 1)
        if self._transition.ndim > 2:
            raise InputError("these transitions depend on their inputs, which a forecast lacks")
        require_possible(self.log_likelihood())
        power = to_float64(self._transition).exp()
        ahead = to_float64(self.final_phases()) @ power
        ahead = ahead.where(self.lengths[:, None] > 0, self.log_initial.exp())[:, None]
        while ahead.shape[1] < n_steps:  # each round doubles the horizon
            ahead, power = torch.cat([ahead, ahead @ power], 1), squared(power)
        return by_state(ahead[:, :n_steps], len(self.owner)).to(self._scores.dtype)

    def _viterbi(self) -> BestPath:
        ragged, phases = self.sequences.ragged, len(self.log_initial) // len(self.owner)
        results = [(bucket, _functions.viterbi(*problem)) for bucket, problem in self._problems()]
        states = ragged.join_steps([(bucket, result.states) for bucket, result in results])
        totals = ragged.join_sequences([(bucket, result.score) for bucket, result in results])
        return BestPath(states if phases == 1 else states // phases, totals)

    def viterbi(self) -> BestPath:
        """Find the best path of each sequence.

        Returns:
            Its `states` [batch, time], which are -1 in the padding, and its `score` [batch].
        """
        states, totals = self._viterbi()
        return BestPath(self.sequences.unflatten(states, -1), totals)

    @torch.no_grad()
    def decode(self, decoder: str = "posterior") -> tuple[Any, Any]:
        """Give each step a label.

        Args:
            decoder: "posterior" takes each step's likeliest label, which minimises the expected
                error. "viterbi" takes the labels along the best path. "revise" keeps the label
                with a step's best score, unless its posterior is below 0.2.

        Returns:
            The labels [batch, time] and their posteriors [batch, time, label]. A sequence that no
            path allows gets -1 and zeros.
        """
        require_choice("decoder", decoder, DECODERS)
        posteriors = self._by_label(self._state_posteriors(False))
        highest, labels = posteriors.max(1)
        if decoder == "viterbi":
            labels = self.owner[self._viterbi().states]
        elif decoder == "revise":
            local = self.owner[self._scores.argmax(1)]
            labels = local.where(
                posteriors.gather(1, local[:, None])[:, 0] >= _REVISE_BELOW, labels
            )
        labels = labels.where(highest > 0, -1)
        return self.sequences.unflatten(labels, -1), self.sequences.unflatten(posteriors, 0)

    def _arrays(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        scores = by_phase(self._scores, self.log_initial)
        return scores, self._transition, self.log_initial, self.lengths

    def _as_states(self, phases: Tensor) -> Any:
        states = phases // (len(self.log_initial) // len(self.owner))
        return self.sequences.unflatten(states.to(self._scores.device), -1)

    @torch.no_grad()
    def sample_paths(self, n_paths: int = 1, seed: int | None = None) -> Any:
        """Draw paths from the posterior, by filtering forward and sampling backward, on the CPU.

        Args:
            n_paths: how many for each sequence.
            seed: for a draw that can be repeated.

        Returns:
            States [batch, time, path]; -1 in the padding.
        """
        require_range("n_paths", n_paths, 1)
        require_possible(self.log_likelihood())
        return self._as_states(_paths.sample_posterior(*self._arrays(), n_paths, seed))

    @torch.no_grad()
    def best_paths(self, n_paths: int = 2) -> tuple[Tensor, Any]:
        """Find the best few paths of each sequence, in descending order, on the CPU.

        Args:
            n_paths: how many. Memory grows with time * states * paths.

        Returns:
            Their scores [batch, path] and their states [batch, time, path]. Where there are fewer
            paths, the rest are -inf and -1.
        """
        require_range("n_paths", n_paths, 1)
        self.log_likelihood()  # which refuses a NaN
        totals, phases = _paths.rank(*self._arrays(), n_paths)
        return totals.to(self._scores), self._as_states(phases)


def squared(transition: Tensor) -> Tensor:
    """Square a stochastic matrix. Its rows are normalised again, or rounding errors would grow."""
    square = transition @ transition
    return square / square.sum(1, keepdim=True)
