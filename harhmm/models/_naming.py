"""Which state is which: what the labels and a constrained chain say about a start."""

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._kmeans import kmeans
from harhmm.emissions import Examples
from harhmm.emissions._base import unit_free
from harhmm.models._ragged import Ragged
from harhmm.models._search import Candidates
from harhmm.models._sequences import Sequences
from harhmm.transitions import Transitions

_FORBIDDEN = -15.0  # nats for a move or a label that is ruled out
_SOFT = 0.02  # what the chances of allowed moves count beside that: the fit will change them
_ORDERS_TRIED = 8


def split_labels(features: Tensor, labels: Tensor, owner: Tensor, seed: int) -> Tensor:
    """A state for each labelled step: k-means shares a label's steps among its states."""
    states = torch.zeros_like(labels)
    for label in labels.unique():
        members, own = (owner == label).nonzero()[:, 0], labels == label
        states[own] = members[
            kmeans(unit_free(features[own]), len(members), seed)[1] if len(members) > 1 else 0
        ]
    return states


def _chain(transitions: Transitions) -> tuple[Tensor, Tensor]:
    """Over the states; one that depends on inputs says nothing of their order."""
    own = transitions._over_states()
    try:
        return own.log_transition(), own.log_initial()
    except (InputError, NotImplementedError):
        return torch.zeros(own.n_states, own.n_states).to(own.log_initial()), own.log_initial()


def _has_every_label(data: Sequences, transitions: Transitions) -> bool:
    labels = data.labels
    return labels is not None and len(labels[labels >= 0].unique()) == transitions.n_labels


def labels_suffice(data: Sequences, transitions: Transitions) -> bool:
    """Whether they say so much that a search without them would add nothing."""
    mostly = data.labels is not None and bool((data.labels >= 0).float().mean() > 0.5)
    return mostly and _has_every_label(data, transitions)


def guided(steps: Tensor, data: Sequences, transitions: Transitions, seed: int) -> list[Examples]:
    """Starts that need no search: from the labels, and from equal parts of a one-way chain."""
    starts = []
    weights = None if data.weights is None else data.weights.repeat_interleave(data.ragged.lengths)

    def add(rows: Tensor, states: Tensor) -> None:
        starts.append(
            Examples(steps[rows], states, None if weights is None else weights[rows], seed=seed)
        )

    allowed = _chain(transitions)[0] > -torch.inf
    if data.labels is not None and _has_every_label(data, transitions):
        known, owner = data.labels >= 0, transitions.owner
        add(known, split_labels(steps[known], data.labels[known], owner, seed))
        if not allowed[owner[:, None] == owner].all():  # each label's states have an order
            runs = Ragged(_run_lengths(data))
            sizes = owner.bincount()[data.labels[known]]
            places = (_progress(runs, len(steps))[known] * sizes).long()
            add(
                known,
                owner.argsort(stable=True)[(owner[:, None] < data.labels[known]).sum(0) + places],
            )
    reach = allowed | torch.eye(len(allowed), dtype=torch.bool, device=allowed.device)
    for _ in range(len(allowed).bit_length()):
        reach = reach.float() @ reach.float() > 0
    if len(allowed) > 1 and (reach & reach.T).sum() == len(allowed):
        order = reach.sum(0).argsort(stable=True)
        places = (_progress(data.ragged, len(steps)) * len(order)).long()
        add(torch.ones_like(places).bool(), order[places])
    return starts


def _progress(ragged: Ragged, n_steps: int) -> Tensor:
    """[step], from 0 to below 1."""
    return ragged.positions(n_steps) / ragged.lengths.repeat_interleave(ragged.lengths) * (1 - 1e-6)


def _run_lengths(data: Sequences) -> Tensor:
    assert data.labels is not None
    opens = (data.ragged.positions(len(data.steps)) == 0) | (data.labels != data.labels.roll(1))
    return opens.cumsum(0).bincount()[1:]


def renamed(
    found: Candidates, labels: Tensor | None, ragged: Ragged, transitions: Transitions, seed: int
) -> Candidates:
    """With its states in the order that suits the labels and the chain as it stands."""
    transition, initial = (
        (_SOFT * part).clamp(min=_FORBIDDEN).float() for part in _chain(transitions)
    )
    posteriors = found.posteriors[:, 0]
    gains = posteriors[ragged.firsts[ragged.lengths > 0]].sum(0)[:, None] * initial
    if labels is not None:
        wrong = (labels[:, None] != transitions.owner) & (labels[:, None] >= 0)
        gains = gains + _FORBIDDEN * posteriors.T @ wrong.float()
    elif (transition == transition[0, 0]).all() and (initial == initial[0]).all():
        return found
    moves, chain, fits = (
        part.double().cpu().numpy() for part in (found.counts[0], transition, gains)
    )
    order = torch.from_numpy(_best_places(moves, chain, fits, seed).argsort()).to(posteriors.device)
    return Candidates.of(found.weights[..., order], found.counts[:, order][:, :, order])


def _best_places(
    counts: np.ndarray, transition: np.ndarray, gains: np.ndarray, seed: int
) -> np.ndarray:
    """A state of the model for each found one, by swaps from several first orders."""
    from scipy.optimize import linear_sum_assignment

    size, random = len(counts), np.random.default_rng(seed)

    def value(orders: np.ndarray) -> np.ndarray:
        moves = (counts * transition[orders[:, :, None], orders[:, None]]).sum((1, 2))
        return np.asarray(moves + gains[np.arange(size), orders].sum(1))

    by_gains = linear_sum_assignment(gains, maximize=True)[1]
    results = [by_gains, _following(counts, transition, gains)]
    first, second = np.triu_indices(size)  # the first swap changes nothing
    rows, tried = np.arange(len(first)), min(_ORDERS_TRIED, 2**22 // size**4)
    for order in [*results, *(random.permutation(size) for _ in range(tried))][:tried]:
        for _ in range(2 * size):
            options = np.tile(order, (len(first), 1))
            options[rows, first], options[rows, second] = order[second], order[first]
            if not (choice := value(options).round(6).argmax()):
                break
            order = options[choice]
        results.append(order)
    return np.asarray(results[value(np.array(results)).argmax()])


def _following(counts: np.ndarray, transition: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Walk both chains along their likeliest moves to a new state, and pair what they pass."""
    places = np.full(len(counts), -1)
    found, place = np.unravel_index(gains.argmax(), gains.shape)
    for _ in counts:
        places[found] = place
        found = np.where(places < 0, counts[found], -np.inf).argmax()
        place = np.where(
            np.isin(np.arange(len(counts)), places), -np.inf, transition[place]
        ).argmax()
    return places
