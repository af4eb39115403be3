"""Initialise an HMM's emission: from labels, from a constrained chain, or by multi-start EM."""

import copy

import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._parts.part import n_free_parameters
from harhmm._torch.devices import dtype_of
from harhmm._torch.modes import evaluating, is_frozen
from harhmm.emissions import (
    Emission,
    Examples,
    GaussianMixture,
    fits_in_one_go,
    has_empty_buffers,
    is_fixed_by_state,
    lagged_for,
)
from harhmm.inference import Ragged, Sequences
from harhmm.models._core import BaseHMM
from harhmm.models._fitting import state_order
from harhmm.models._fitting.multistart import Candidates, search
from harhmm.models._gradient_step import has_em_update

_N_INIT = 12
_BUDGET = 2e8  # steps * parameters * initialisations; a larger model gets fewer of those
_MIN_STEPS, _STEPS_PER_STATE, _PIECE = 4000, 800, 200  # of the subsample for multi-start EM
_TRIAL_ITERATIONS = 4


def with_guessed_labels(hmm: BaseHMM, data: Sequences) -> Sequences:
    """Replace a `Supervision` by the labels that it guesses, for a flat start."""
    start = data.end_to_end()
    if data.supervision is not None:
        guess = data.supervision.guess_labels(data.ragged.host_lengths)
        start.supervision = None
        start.labels = None if guess is None else start.read_labels(guess, hmm.transitions.n_labels)
    return start


def _fit_classifier(hmm: BaseHMM, data: Sequences) -> None:
    """Fit an emission that learns in one go to the labelled steps."""
    assert isinstance(hmm.emission, Emission)
    assert data.labels is not None
    known = data.labels >= 0
    features = hmm.emission_input(data.steps)[known].to(dtype_of(hmm.transitions))
    sequence = torch.repeat_interleave(data.ragged.lengths)[known]
    states = state_order.split_labels(features, data.labels[known], hmm.transitions.owner, hmm.seed)
    # Predictions out of fold need every state in more than one sequence.
    spread = torch.stack([states, sequence]).unique(dim=1)[0].bincount().min() > 2
    hmm.emission.initialize(
        Examples(features, states, None, sequence if spread else None, hmm.seed)
    )


@torch.no_grad()
def start_from(hmm: BaseHMM, emission: nn.Module, data: Sequences, method: str) -> None:
    """Prepare an emission that keeps its values: fit a classifier, or adopt the data's units."""
    if fits_in_one_go(emission) and not has_em_update(emission) and not is_frozen(emission):
        labelled = data.labels is not None and bool((data.labels >= 0).any())
        if labelled and (method == "em" or has_empty_buffers(emission)):
            _fit_classifier(hmm, data)
        elif has_empty_buffers(emission):
            raise InputError(f"{type(emission).__name__} is fitted to labels; give some")
    elif isinstance(emission, Emission):
        with evaluating(hmm):
            emission.adopt_units(lagged_for(emission, hmm.emission_input(data.steps), data.ragged))


def require_searchable(emission: nn.Module) -> None:
    """Refuse an emission that multi-start EM cannot initialise."""
    if not (has_em_update(emission) and all(p.requires_grad for p in emission.parameters())):
        raise InputError("n_init needs an emission with an EM update, of which nothing is frozen")


def _subsample(data: Sequences, size: int) -> tuple[Tensor, Ragged]:
    """Choose pieces from all over the data, in proportion to their weights; return their rows."""
    lengths, n_steps = data.ragged.lengths, len(data.steps)
    numbers = torch.arange(n_steps, device=lengths.device)
    if n_steps <= size and (data.weights is None or data.weights.min() > data.weights.max() / 2):
        return numbers, data.ragged
    firsts = numbers[data.ragged.positions(n_steps) % _PIECE == 0]
    sizes = firsts.diff(append=firsts.new_tensor([n_steps]))
    shares = torch.ones_like(sizes).float()
    if data.weights is not None:
        shares = data.weights.repeat_interleave(lengths)[firsts].float()
    count = max(1, round(min(size, n_steps) * float(shares.sum() / (shares * sizes).sum())))
    marks = (torch.arange(count, device=sizes.device) + 0.5) * shares.sum() / count
    chosen = torch.searchsorted(shares.cumsum(0), marks).clamp(max=len(sizes) - 1)
    ragged = Ragged(sizes[chosen])
    rows = firsts[chosen].repeat_interleave(ragged.lengths)
    return rows + ragged.positions(len(rows)), ragged


@torch.no_grad()
def search_start(hmm: BaseHMM, data: Sequences, n_init: int | None) -> None:
    """Give the emission and the transitions the best of several initialisations."""
    with evaluating(hmm):
        steps = hmm.emission_input(data.steps)
    dtype, emission = torch.promote_types(steps.dtype, dtype_of(hmm.transitions)), hmm.emission
    assert isinstance(emission, Emission)
    if emission.n_states != hmm.n_states:
        raise InputError(f"the emission has {emission.n_states} states, not {hmm.n_states}")
    emission.to(steps.device, dtype)
    steps = lagged_for(emission, steps.to(dtype), data.ragged)
    emission(steps[:1])  # which refuses the wrong number of features
    guided = state_order.guided_assignments(steps, data, hmm.transitions, hmm.seed)
    found = None
    if not state_order.labels_suffice(data, hmm.transitions):
        rows, ragged = _subsample(data, max(_MIN_STEPS, _STEPS_PER_STATE * hmm.n_states))
        # To factor a covariance costs as much as some steps for each feature.
        work = (len(rows) + 30 * steps.shape[1]) * (n_free_parameters(emission) + hmm.n_states**2)
        n_init = n_init or max(1, min(_N_INIT, int(_BUDGET / work)))
        found = search(emission, Sequences.of_steps(steps[rows], ragged), n_init, hmm.seed)
        labels = None if data.labels is None else data.labels[rows]
        found = state_order.reordered(found, labels, ragged, hmm.transitions, hmm.seed)
        if is_fixed_by_state(emission):
            found = _in_order_of_states(emission, steps[rows], found, hmm.seed)
        _fit_to_candidate(emission, steps[rows], found, hmm.seed)
    hmm.to(dtype)
    if found is not None:
        hmm.transitions.initialize_from_counts(found.counts[0])
    if guided:
        _keep_the_best(hmm, data, guided, searched=found is not None)


def _fit_to_candidate(emission: Emission, features: Tensor, found: Candidates, seed: int) -> None:
    weights = found.weights[:, 0].mT  # [step, state, part]
    fitted = emission.components if isinstance(emission, GaussianMixture) else emission
    fitted.initialize(Examples(features, weights.flatten(1).argmax(1), seed=seed))
    # Each state gets a trace of every step, so that no symbol has probability zero.
    fitted.cold_update(features, weights.flatten(1) + 1e-3 * fitted.initial_smoothing)
    if isinstance(emission, GaussianMixture):
        emission.logits.copy_((weights.sum(0) + 0.1).log())
        emission.set_fit_state("fitted")


def _in_order_of_states(
    emission: Emission, features: Tensor, found: Candidates, seed: int
) -> Candidates:
    """Give each state the cluster that suits its fixed values, by trying it on every cluster."""
    from scipy.optimize import linear_sum_assignment

    states = torch.arange(emission.n_states)
    totals = torch.empty(len(states), len(states))  # [state, cluster]
    for shift in range(len(states)):
        tried = found.reordered(clusters := states.roll(shift))
        _fit_to_candidate(emission, features, tried, seed)
        scores = emission(features).clamp(min=-1e4)
        totals[states, clusters] = (tried.posteriors[:, 0] * scores).sum(0).to(totals)
    return found.reordered(torch.from_numpy(linear_sum_assignment(totals, maximize=True)[1]))


def _keep_the_best(hmm: BaseHMM, data: Sequences, guided: list[Examples], searched: bool) -> None:
    """Keep the initialisation that is best after a few iterations on all data and labels."""
    assert isinstance(hmm.emission, Emission)
    states = [copy.deepcopy(hmm.state_dict())] if searched else []
    for examples in guided:
        hmm.emission.initialize(examples)
        states.append(copy.deepcopy(hmm.state_dict()))
    if len(states) == 1:
        return
    totals = []
    for state in states:
        hmm.load_state_dict(state)
        for _ in range(_TRIAL_ITERATIONS):
            hmm.m_step(statistics := hmm.e_step(data))
        totals.append(float(statistics["log_likelihood"]))
    hmm.load_state_dict(states[totals.index(max(totals))])
