"""Give an HMM's emission its first parameters."""

import copy

import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._part import n_free_parameters
from harhmm.emissions import Autoregressive, Emission, Examples, Gaussian, GaussianMixture, StudentT
from harhmm.emissions._base import centre_and_spread
from harhmm.emissions._combined import Combined
from harhmm.models import _kinds, _naming
from harhmm.models._calling import as_taken, evaluating
from harhmm.models._core import Core
from harhmm.models._learning import has_em_update
from harhmm.models._ragged import Ragged
from harhmm.models._search import Candidates, Sample, search
from harhmm.models._sequences import Sequences

_N_INIT = 12
_EFFORT = 2e8  # steps times parameters times starts: beyond it, fewer starts compete
_FEWEST_STEPS, _STEPS_A_STATE, _PIECE = 4000, 800, 200  # of the sample that a search sees
_TRIAL_ITERATIONS = 4


@torch.no_grad()
def fit_classifier(hmm: Core, data: Sequences) -> None:
    """Fit an emission that learns in one go to the labelled steps."""
    assert isinstance(hmm.emission, Emission)
    assert data.labels is not None
    known = data.labels >= 0
    features = hmm._project(data.steps)[known].to(hmm.transitions._dtype())
    sequence = torch.repeat_interleave(data.ragged.lengths)[known]
    states = _naming.split_labels(features, data.labels[known], hmm.transitions.owner, hmm.seed)
    # Predictions out of fold need every state in more than one sequence.
    spread = torch.stack([states, sequence]).unique(dim=1)[0].bincount().min() > 2
    hmm.emission.initialize(
        Examples(features, states, None, sequence if spread else None, hmm.seed)
    )


@torch.no_grad()
def adopt_units(hmm: Core, data: Sequences) -> None:
    """Let Gaussians that the user has set measure their floor and their steps by the data."""

    def visit(emission: torch.nn.Module | None, features: Tensor) -> None:
        if isinstance(emission, Combined):
            for member, own in emission._shares(features):
                visit(member, own)
        elif isinstance(emission, Gaussian):
            if not emission._fitted and features.shape[1] == emission.n_features:
                centre, spread = centre_and_spread(features)
                # Values that the user has frozen stay bit for bit, where the floor allows it.
                frozen = not all(own.requires_grad for own in emission.parameters())
                if not frozen or (spread < 0.1 * emission.unit).any():
                    emission._change_units(centre, spread)
        elif isinstance(emission, GaussianMixture | StudentT):
            visit(next(emission.children()), features)
        elif isinstance(emission, Autoregressive) and not emission._fitted:
            emission._change_units(*centre_and_spread(features[:, : emission.n_features]))

    with evaluating(hmm):
        visit(hmm.emission, as_taken(hmm.emission, hmm._project(data.steps), data.ragged))


def is_wanted(hmm: Core) -> bool:
    """Whether this fit searches for a start, and does not go on from the present parameters."""
    emission = hmm.emission
    if emission is None or (isinstance(emission, Emission) and emission._is_blank()):
        return True
    if hmm.n_init is None or hmm.history or hmm._kind:
        return False
    if not (has_em_update(emission) and all(own.requires_grad for own in emission.parameters())):
        raise InputError("n_init needs an emission with an EM update, of which nothing is frozen")
    return True


def _sampled(data: Sequences, size: int) -> tuple[Tensor, Ragged]:
    """The rows and lengths of pieces from all over the data, as often as their weights say."""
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
def start(hmm: Core, data: Sequences) -> None:
    """Build any emission that the HMM names, and give it the best start that a search finds."""
    with evaluating(hmm):
        steps = hmm._project(data.steps)
    dtype, emission = torch.promote_types(steps.dtype, hmm.transitions._dtype()), hmm.emission
    if hmm._kind is not None:
        n_symbols = int(steps.nan_to_num(0).max().clamp(0, 1e7)) + 1
        emission = _kinds.build(hmm._kind, hmm.n_states, steps.shape[1], n_symbols, hmm._options)
    assert isinstance(emission, Emission)
    emission.to(steps.device, dtype)
    steps = as_taken(emission, steps.to(dtype), data.ragged)
    emission(steps[:1])  # which refuses the wrong number of features
    starts = _naming.guided(steps, data, hmm.transitions, hmm.seed)
    found = None
    if not _naming.labels_suffice(data, hmm.transitions):
        rows, ragged = _sampled(data, max(_FEWEST_STEPS, _STEPS_A_STATE * hmm.n_states))
        # To factor a covariance costs as much as some steps for each feature.
        work = (len(rows) + 30 * steps.shape[1]) * (n_free_parameters(emission) + hmm.n_states**2)
        n_init = hmm.n_init or max(1, min(_N_INIT, int(_EFFORT / work)))
        found = search(emission, Sample(steps[rows], ragged), n_init, hmm.seed)
        labels = None if data.labels is None else data.labels[rows]
        found = _naming.renamed(found, labels, ragged, hmm.transitions, hmm.seed)
        _take_over(emission, steps[rows], found, hmm.seed)
    hmm.emission = emission
    hmm.to(dtype)
    if found is not None:
        hmm.transitions._begin(found.counts[0])
    if starts:
        _keep_the_best(hmm, data, starts, searched=found is not None)


def _take_over(emission: Emission, features: Tensor, found: Candidates, seed: int) -> None:
    weights = found.weights[:, 0].mT  # [step, state, part]
    fitted = emission.components if isinstance(emission, GaussianMixture) else emission
    fitted.initialize(Examples(features, weights.flatten(1).argmax(1), seed=seed))
    # With a trace of every step, so that no symbol of the rest of the data is impossible.
    fitted._fit_afresh(features, weights.flatten(1) + 1e-3 * fitted._BLUR)
    if isinstance(emission, GaussianMixture):
        emission.logits.copy_((weights.sum(0) + 0.1).log())
        emission._fitted = True


def _keep_the_best(hmm: Core, data: Sequences, starts: list[Examples], searched: bool) -> None:
    """Let starts compete under the model's own transitions and the labels."""
    assert isinstance(hmm.emission, Emission)
    entrants = [copy.deepcopy(hmm.state_dict())] * searched
    for examples in starts:
        hmm.emission.initialize(examples)
        entrants.append(copy.deepcopy(hmm.state_dict()))
    if len(entrants) == 1:
        return
    totals = []
    for entrant in entrants:
        hmm.load_state_dict(entrant)
        with evaluating(hmm):
            for _ in range(_TRIAL_ITERATIONS):
                hmm._update(statistics := hmm._statistics(data))
        totals.append(float(statistics["log_likelihood"]))
    hmm.load_state_dict(entrants[totals.index(max(totals))])
