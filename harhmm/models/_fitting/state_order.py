"""Assign steps to states, and order found clusters, as labels and a constrained chain demand."""

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._parts.kmeans import kmeans_within
from harhmm.emissions import Examples, unit_free
from harhmm.inference import Ragged, Sequences
from harhmm.models._fitting.multistart import Candidates
from harhmm.transitions import Transitions

_FORBIDDEN = -15.0  # nats for a transition or a label that is ruled out
_SOFT = 0.02  # the weight of the allowed transitions' probabilities, which the fit will change
_ORDERS_TRIED = 8


def _nth_state(labels: Tensor, places: Tensor, owner: Tensor) -> Tensor:
    """Return the state that stands at each place among the states of each label."""
    sizes = owner.bincount()
    return owner.argsort(stable=True)[(sizes.cumsum(0) - sizes)[labels] + places]


def states_by_cluster(points: Tensor, labels: Tensor, owner: Tensor, seed: int) -> Tensor:
    """Assign each labelled step a state, by k-means among the steps of its label."""
    return _nth_state(labels, kmeans_within(points, labels, owner.bincount().tolist(), seed), owner)


def states_by_position(progress: Tensor, labels: Tensor, owner: Tensor) -> Tensor:
    """Assign each labelled step a state, by how far through its bout it lies (0 to below 1)."""
    return _nth_state(labels, (progress * owner.bincount()[labels]).long(), owner)


def split_labels(features: Tensor, labels: Tensor, owner: Tensor, seed: int) -> Tensor:
    """Call `states_by_cluster` on features that are standardised within each label."""
    points = torch.zeros_like(features, dtype=torch.float32)
    for label in (owner.bincount() > 1).nonzero()[:, 0]:
        if (rows := labels == label).any():
            points[rows] = unit_free(features[rows])
    return states_by_cluster(points, labels, owner, seed)


def _chain(transitions: Transitions) -> tuple[Tensor, Tensor]:
    """Return the chain over the states; a uniform one if the transitions depend on inputs."""
    base = transitions.over_states()
    try:
        return base.log_transition(), base.log_initial()
    except (InputError, NotImplementedError):
        return torch.zeros(base.n_states, base.n_states).to(base.log_initial()), base.log_initial()


def _has_every_label(data: Sequences, transitions: Transitions) -> bool:
    labels = data.labels
    return labels is not None and len(labels[labels >= 0].unique()) == transitions.n_labels


def labels_suffice(data: Sequences, transitions: Transitions) -> bool:
    """Say whether so many steps are labelled that an unsupervised search would add nothing."""
    mostly = data.labels is not None and bool((data.labels >= 0).float().mean() > 0.5)
    return mostly and _has_every_label(data, transitions)


def guided_assignments(
    steps: Tensor, data: Sequences, transitions: Transitions, seed: int
) -> list[Examples]:
    """Assign steps to states without a search: by labels, or evenly along a left-to-right chain."""
    assignments = []
    weights = None if data.weights is None else data.weights.repeat_interleave(data.ragged.lengths)

    def add(rows: Tensor, states: Tensor) -> None:
        assignments.append(
            Examples(steps[rows], states, None if weights is None else weights[rows], seed=seed)
        )

    allowed = _chain(transitions)[0] > -torch.inf
    if data.labels is not None and _has_every_label(data, transitions):
        known, owner = data.labels >= 0, transitions.owner
        add(known, split_labels(steps[known], data.labels[known], owner, seed))
        if not allowed[owner[:, None] == owner].all():  # each label's states have an order
            progress = _progress(Ragged(_run_lengths(data)), len(steps))[known]
            add(known, states_by_position(progress, data.labels[known], owner))
    reach = allowed | torch.eye(len(allowed), dtype=torch.bool, device=allowed.device)
    for _ in range(len(allowed).bit_length()):
        reach = reach.float() @ reach.float() > 0
    if len(allowed) > 1 and (reach & reach.T).sum() == len(allowed):
        order = reach.sum(0).argsort(stable=True)
        places = (_progress(data.ragged, len(steps)) * len(order)).long()
        add(torch.ones_like(places).bool(), order[places])
    return assignments


def _progress(ragged: Ragged, n_steps: int) -> Tensor:
    """Return how far through its sequence each step lies, from 0 to below 1."""
    return ragged.positions(n_steps) / ragged.lengths.repeat_interleave(ragged.lengths) * (1 - 1e-6)


def _run_lengths(data: Sequences) -> Tensor:
    assert data.labels is not None
    opens = (data.ragged.positions(len(data.steps)) == 0) | (data.labels != data.labels.roll(1))
    return opens.cumsum(0).bincount()[1:]


def reordered(
    found: Candidates, labels: Tensor | None, ragged: Ragged, transitions: Transitions, seed: int
) -> Candidates:
    """Permute a candidate's states to suit the labels and the model's present transitions."""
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
    counts, chain, fits = (
        part.double().cpu().numpy() for part in (found.counts[0], transition, gains)
    )
    order = torch.from_numpy(_best_places(counts, chain, fits, seed).argsort()).to(
        posteriors.device
    )
    return found.reordered(order)


def _best_places(
    counts: np.ndarray, transition: np.ndarray, gains: np.ndarray, seed: int
) -> np.ndarray:
    """Match each found state with one of the model, by local search from several permutations."""
    from scipy.optimize import linear_sum_assignment

    size, random = len(counts), np.random.default_rng(seed)

    def value(orders: np.ndarray) -> np.ndarray:
        transition_scores = (counts * transition[orders[:, :, None], orders[:, None]]).sum((1, 2))
        return np.asarray(transition_scores + gains[np.arange(size), orders].sum(1))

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
    """Follow the likeliest transitions of both chains greedily, and pair the states on the way."""
    places = np.full(len(counts), -1)
    found, place = np.unravel_index(gains.argmax(), gains.shape)
    for _ in counts:
        places[found] = place
        found = np.where(places < 0, counts[found], -np.inf).argmax()
        place = np.where(
            np.isin(np.arange(len(counts)), places), -np.inf, transition[place]
        ).argmax()
    return places
