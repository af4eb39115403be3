"""Build a recipe's model, and initialise it from a bounded sample of labelled windows."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._config.targets import TARGET, EmissionFactory, instantiate
from harhmm._errors import InputError, require_choice
from harhmm._torch.modes import is_frozen
from harhmm._torch.seeds import private_rng
from harhmm.adaptation import RecursiveEstimator
from harhmm.data import Windows, activity_key
from harhmm.emissions import Emission, Examples, is_fitted
from harhmm.features import Projection
from harhmm.inference import Sequences
from harhmm.models import (
    HMM,
    emission_of,
    members_of,
    projection_of,
    recognizer_hmm,
    set_class_weights,
    states_by_cluster,
    states_by_position,
)
from harhmm.recipes._recipe import Recipe
from harhmm.training import PieceBatches, fair_sample, sample_windows
from harhmm.transitions import ActivityGraph, Durations, Transitions

_LONGEST_MINIMUM = 8  # windows; each costs the decoder another phase of every state


def _by_activity(given: dict[str, float], activities: Sequence[str], key: str) -> list[float]:
    """List a setting's values in the order of the activities, with 1 for those it leaves out."""
    keys = [activity_key(name) for name in activities]
    given = {activity_key(str(name)): value for name, value in given.items()}
    for name in given:
        require_choice(f"activity in {key}", name, keys)
    return [given.get(key, 1) for key in keys]


def _label_counts(corpus: Sequence[Windows]) -> np.ndarray:
    return np.bincount(np.concatenate([windows.labels[windows.labelled] for windows in corpus]))


def _state_counts(corpus: Sequence[Windows], recipe: Recipe) -> list[int]:
    """Decide each activity's states. A single number is an upper limit, for want of windows."""
    wanted, activities = recipe.states, corpus[0].activities
    if isinstance(wanted, dict):
        return list(map(int, _by_activity(wanted, activities, "model.states")))
    if isinstance(wanted, list):
        if len(wanted) != len(activities):
            raise InputError(f"model.states needs a number for each of: {', '.join(activities)}")
        return wanted
    originals = [windows for windows in corpus if windows.origins is None]
    counts, hops = (
        _label_counts(originals),
        np.concatenate([np.diff(w.starts[:100]) for w in originals]),
    )
    if recipe.reference_hop_s and len(hops):
        worth = min(1.0, round(float(np.median(hops)) / recipe.reference_hop_s, 2))
        counts = (counts * worth).astype(int)
    return [max(1, min(wanted, int(count) // recipe.windows_per_state)) for count in counts]


def _class_weights(corpus: Sequence[Windows], recipe: Recipe) -> Tensor | None:
    if recipe.class_weights is None:
        return None
    if recipe.class_weights == "balanced":
        counts = torch.from_numpy(_label_counts(corpus)).double()
        return counts.mean() / counts.clamp(min=1)
    weights = _by_activity(recipe.class_weights, corpus[0].activities, "model.class_weights")
    return torch.tensor(weights, dtype=torch.float64)


def _graph(recipe: Recipe, states: list[int]) -> Transitions:
    options = {k: getattr(recipe, k) for k in ("topology", "switch_probability", "bigram", "chain")}
    spec = {TARGET: ActivityGraph} | recipe.transitions
    graph = instantiate(spec, "model.transitions", states, **options)
    if not isinstance(graph, Transitions):
        raise InputError("model.transitions must be a subclass of harhmm.transitions.Transitions")
    owner = torch.arange(len(states)).repeat_interleave(torch.tensor(states))
    if graph.n_labels != len(states) or not graph.owner.cpu().equal(owner):
        raise InputError(
            f"model.transitions: for the states {states}, {type(graph).__name__} must set n_labels "
            f"to {len(states)} and owner to each state's activity, as ActivityGraph does"
        )
    if type(graph).forward is not Transitions.forward and not isinstance(graph, Durations):
        raise InputError("model.transitions: a recognizer's transitions cannot depend on the data")
    return graph


@torch.no_grad()
def initialize(
    corpus: Sequence[Windows],
    recipe: Recipe,
    seed: int,
    device: torch.device | None = None,
    n_encoded: int = 0,
) -> HMM:
    """Scale the features, split each activity into states, project, and fit the emission.

    The last `n_encoded` columns are an encoder's, and are left out if there are any others.
    """
    examples, progress = sample_windows(corpus, recipe.sample_windows, seed, device)
    labels, settings = examples.states, recipe.projection
    width = examples.features.shape[1] - n_encoded or n_encoded
    examples = examples._replace(features=examples.features[:, :width].contiguous())
    projection = Projection(width, first=0 if n_encoded else None).to(device)
    projection.fit_scaling(examples.features, labels, warp=settings.warp)
    scaled = projection.standardise(examples.features).nan_to_num_(0.0)
    with private_rng(seed):
        graph = _graph(recipe, _state_counts(corpus, recipe)).to(device)
    if recipe.topology == "left_to_right":
        states = states_by_position(progress, labels, graph.owner)
    else:
        states = states_by_cluster(scaled, labels, graph.owner, seed)
    projection.fit_matrix(scaled, states, settings.method, settings.components, settings.shrinkage)
    del scaled

    with private_rng(seed):
        emission = EmissionFactory(recipe.emission)(graph.n_states, projection.n_outputs)
    if not isinstance(emission, nn.Module):
        raise InputError(f"model.emission must be a torch module, not {type(emission).__name__}")
    emission.to(device).eval()
    hmm = recognizer_hmm(emission, projection, graph, decoder=recipe.decoder)
    members_of(hmm).set_weight("emission", recipe.emission_scale)
    set_class_weights(hmm, _class_weights(corpus, recipe))
    examples = examples._replace(features=projection(examples.features), states=states)
    if recipe.recursive_after is not None:
        return _fit_recursively(hmm, corpus, examples, recipe)
    given = isinstance(recipe.emission[TARGET], nn.Module)
    if isinstance(emission, Emission) and not (
        (given and is_fitted(emission)) or is_frozen(emission)
    ):
        emission.initialize(examples)
    return hmm


def _fit_recursively(
    hmm: HMM, corpus: Sequence[Windows], examples: Examples, recipe: Recipe
) -> HMM:
    """Fit to a few windows, and then learn the labelled windows one at a time."""
    emission, n_states, seed = emission_of(hmm), hmm.n_states, examples.seed
    size = max(recipe.recursive_after or 0, n_states)
    few = fair_sample(examples.states.cpu().numpy(), size, seed)
    if isinstance(emission, Emission):
        emission.initialize(Examples(examples.features[few], examples.states[few], seed=seed))
    weights = np.bincount(examples.states[few].cpu(), minlength=n_states).clip(1)
    estimator = RecursiveEstimator(hmm, weights)
    for x, padded_labels, lengths in PieceBatches(
        corpus, recipe.piece_windows, recipe.batch_windows
    ):
        batch = Sequences(x, lengths)
        labels, opens = batch.flatten(padded_labels), batch.ragged.positions(len(batch.steps)) == 0
        projected = projection_of(hmm)(batch.steps.to(hmm.device)).cpu()
        projected = projected.masked_fill(labels[:, None] < 0, torch.nan)
        estimator.run(projected, opens.numpy(), labels.numpy())
    return estimator.model()


def fit_durations(graph: Transitions, corpus: Sequence[Windows], stages: int) -> Durations:
    """Give each activity its mean bout length, where EM would end, and a cautious minimum."""
    bouts: list[list[int]] = [[] for _ in corpus[0].activities]
    for windows in (windows for windows in corpus if windows.origins is None):
        known = windows.labelled
        _, firsts, sizes = np.unique(windows.runs[known], return_index=True, return_counts=True)
        for label, size in zip(windows.labels[known][firsts], sizes, strict=True):
            bouts[label].append(int(size))
    lengths = [sizes or [1] for sizes in bouts]
    least = [int(np.clip(np.quantile(sizes, 0.05) / 2, 1, _LONGEST_MINIMUM)) for sizes in lengths]
    durations = Durations(graph, least, stages).to(graph.owner.device)
    durations.mean_lengths = np.maximum(list(map(np.mean, lengths)), np.array(least) + 0.5)
    return durations
