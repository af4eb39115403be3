"""Initialise an HMM's emission: from labels, from a constrained chain, or by multi-start EM."""

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._modes import evaluating
from harhmm._part import n_free_parameters
from harhmm.emissions import (
    Autoregressive,
    Combined,
    Distribution,
    Emission,
    Examples,
    Gaussian,
    GaussianMixture,
    StudentT,
    centre_and_spread,
    lagged_for,
)
from harhmm.inference import Ragged, Sequences
from harhmm.models import _kinds
from harhmm.models._fitting import _state_order
from harhmm.models._fitting._trainability import has_em_update
from harhmm.models._fitting.multistart import Candidates, Sample, search

if TYPE_CHECKING:
    from harhmm.models._hmm import HMM

_N_INIT = 12
_BUDGET = 2e8  # steps * parameters * initialisations; a larger model gets fewer of those
_MIN_STEPS, _STEPS_PER_STATE, _PIECE = 4000, 800, 200  # of the subsample for multi-start EM
_TRIAL_ITERATIONS = 4


@torch.no_grad()
def fit_classifier(hmm: "HMM", data: Sequences) -> None:
    """Fit an emission that learns in one go to the labelled steps."""
    assert isinstance(hmm.emission, Emission)
    assert data.labels is not None
    known = data.labels >= 0
    features = hmm._project(data.steps)[known].to(hmm.transitions._dtype())
    sequence = torch.repeat_interleave(data.ragged.lengths)[known]
    states = _state_order.split_labels(
        features, data.labels[known], hmm.transitions.owner, hmm.seed
    )
    # Predictions out of fold need every state in more than one sequence.
    spread = torch.stack([states, sequence]).unique(dim=1)[0].bincount().min() > 2
    hmm.emission.initialize(
        Examples(features, states, None, sequence if spread else None, hmm.seed)
    )


@torch.no_grad()
def adopt_units(hmm: "HMM", data: Sequences) -> None:
    """Make the variance floor and the step size of user-set emissions relative to the data."""

    def visit(emission: torch.nn.Module | None, features: Tensor) -> None:
        if isinstance(emission, Combined):
            for member, inputs in emission._member_inputs(features):
                visit(member, inputs)
        elif isinstance(emission, Gaussian):
            if not emission._fitted and features.shape[1] == emission.n_features:
                centre, spread = centre_and_spread(features)
                # Values that the user has frozen stay bit for bit, where the floor allows it.
                frozen = not all(p.requires_grad for p in emission.parameters())
                if not frozen or (spread < 0.1 * emission.unit).any():
                    emission._change_units(centre, spread)
        elif isinstance(emission, GaussianMixture | StudentT):
            visit(next(emission.children()), features)
        elif isinstance(emission, Autoregressive) and not emission._fitted:
            emission._change_units(*centre_and_spread(features[:, : emission.n_features]))
        elif isinstance(emission, Distribution) and not emission._fitted:
            emission._change_units(features)

    with evaluating(hmm):
        visit(hmm.emission, lagged_for(hmm.emission, hmm._project(data.steps), data.ragged))


def is_needed(hmm: "HMM") -> bool:
    """Say whether this fit initialises the emission, or continues from its present parameters."""
    emission = hmm.emission
    if emission is None or (isinstance(emission, Emission) and emission._is_blank()):
        return True
    if hmm.n_init is None or hmm.history or hmm._kind:
        return False
    if not (has_em_update(emission) and all(p.requires_grad for p in emission.parameters())):
        raise InputError("n_init needs an emission with an EM update, of which nothing is frozen")
    return True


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
def initialize(hmm: "HMM", data: Sequences) -> None:
    """Build any emission that the HMM names, and give it the best of several initialisations."""
    with evaluating(hmm):
        steps = hmm._project(data.steps)
    dtype, emission = torch.promote_types(steps.dtype, hmm.transitions._dtype()), hmm.emission
    if hmm._kind is not None:
        n_symbols = int(steps.nan_to_num(0).max().clamp(0, 1e7)) + 1
        emission = _kinds.build(hmm._kind, hmm.n_states, steps.shape[1], n_symbols, hmm._options)
    assert isinstance(emission, Emission)
    if emission.n_states != hmm.n_states:
        raise InputError(f"the emission has {emission.n_states} states, not {hmm.n_states}")
    emission.to(steps.device, dtype)
    steps = lagged_for(emission, steps.to(dtype), data.ragged)
    emission(steps[:1])  # which refuses the wrong number of features
    guided = _state_order.guided_assignments(steps, data, hmm.transitions, hmm.seed)
    found = None
    if not _state_order.labels_suffice(data, hmm.transitions):
        rows, ragged = _subsample(data, max(_MIN_STEPS, _STEPS_PER_STATE * hmm.n_states))
        # To factor a covariance costs as much as some steps for each feature.
        work = (len(rows) + 30 * steps.shape[1]) * (n_free_parameters(emission) + hmm.n_states**2)
        n_init = hmm.n_init or max(1, min(_N_INIT, int(_BUDGET / work)))
        found = search(emission, Sample(steps[rows], ragged), n_init, hmm.seed)
        labels = None if data.labels is None else data.labels[rows]
        found = _state_order.reordered(found, labels, ragged, hmm.transitions, hmm.seed)
        _fit_to_candidate(emission, steps[rows], found, hmm.seed)
    hmm._adopt(emission)
    hmm.to(dtype)
    if found is not None:
        hmm.transitions._begin(found.counts[0])
    if guided:
        _keep_the_best(hmm, data, guided, searched=found is not None)


def _fit_to_candidate(emission: Emission, features: Tensor, found: Candidates, seed: int) -> None:
    weights = found.weights[:, 0].mT  # [step, state, part]
    fitted = emission.components if isinstance(emission, GaussianMixture) else emission
    fitted.initialize(Examples(features, weights.flatten(1).argmax(1), seed=seed))
    # Each state gets a trace of every step, so that no symbol has probability zero.
    fitted._fit_afresh(features, weights.flatten(1) + 1e-3 * fitted._BLUR)
    if isinstance(emission, GaussianMixture):
        emission.logits.copy_((weights.sum(0) + 0.1).log())
        emission._fitted = True


def _keep_the_best(hmm: "HMM", data: Sequences, guided: list[Examples], searched: bool) -> None:
    """Keep the initialisation that is best after a few iterations on all data and labels."""
    assert isinstance(hmm.emission, Emission)
    states = [copy.deepcopy(hmm.state_dict())] * searched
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
