"""Build a model and give it its first parameters, from a bounded sample of labelled windows."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm._kmeans import kmeans, kmeans_within
from harhmm.data._windows import Windows, activity_key, per_recording
from harhmm.emissions import Emission, Examples
from harhmm.features._projection import Projection
from harhmm.models._activity import ActivityModel
from harhmm.models._learning import fits_in_one_go, has_em_update, is_frozen, is_trainable
from harhmm.models._recursive import RecursiveEstimator
from harhmm.models._second_opinion import SecondOpinion
from harhmm.models._spec import TARGET
from harhmm.training._batches import Batches
from harhmm.training._recipe import Recipe
from harhmm.transitions import ActivityGraph
from harhmm.transitions._lengths import Lengths

_USUAL_HOP_S = 1.28  # for which a recipe gives its windows for each state
_LONGEST_LEAST = 8  # windows; each costs the decoder another phase of every state
_CLUSTERED_WINDOWS = 4000  # suffice to place the centres for unknown activities


def assemble(recipe: Recipe, states: Sequence[int], projection: Projection) -> ActivityModel:
    """The modules that a recipe describes, not yet fitted."""
    graph = ActivityGraph(
        states, recipe.topology, recipe.switch_probability, recipe.bigram, recipe.chain
    )
    return ActivityModel(
        projection,
        projection.n_outputs,
        recipe.emission,
        graph,
        recipe.emission_scale,
        recipe.decoder,
    )


def second_opinion_for(recipe: Recipe, model: ActivityModel) -> SecondOpinion | None:
    """The one that a recipe describes, not yet fitted; or None."""
    if not recipe.network.hidden and recipe.class_weights is None:
        return None
    sizes = model.graph.n_labels, len(model.projection.get_buffer("mean")), recipe.network.hidden
    return SecondOpinion(*sizes, recipe.network.dropout)


def fair_sample(labels: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Which of the windows to take, in order; the commonest activities give up theirs first."""
    order = np.random.default_rng(seed).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    rank = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return np.sort(order[np.argsort(rank, kind="stable")[:size]])


def sample(
    corpus: Sequence[Windows], size: int, seed: int, device: torch.device | None = None
) -> tuple[Examples, Tensor]:
    """Labelled windows, with activities for states; and how far through its run each one is."""
    labels = np.concatenate([windows.labels for windows in corpus])
    rows = np.flatnonzero(np.concatenate([windows.labelled for windows in corpus]))
    taken = np.zeros(len(labels), bool)
    taken[rows[fair_sample(labels[rows], size, seed)]] = True
    subjects = np.unique([windows.subject for windows in corpus], return_inverse=True)[1]
    features, groups, phases = [], [], []
    for (windows, chosen), subject in zip(per_recording(corpus, taken), subjects, strict=True):
        picked, runs = np.flatnonzero(chosen), windows.runs
        first, end = (np.searchsorted(runs, runs[picked], side) for side in ("left", "right"))
        features.append(windows.features[picked])
        groups.append(np.full(len(picked), subject))
        phases.append((picked - first) / (end - first))
    values, states, owners, through = (
        torch.from_numpy(np.concatenate(parts)).to(device)
        for parts in (features, [labels[taken]], groups, phases)
    )
    return Examples(values, states, groups=owners, seed=seed), through


def _overlap_factor(corpus: Sequence[Windows], recipe: Recipe) -> float:
    """What a window is worth, if the recipe is tuned: closer ones say more of the same."""
    steps = np.concatenate([np.diff(w.starts[:100]) for w in corpus if w.origins is None])
    return (
        min(1.0, round(float(np.median(steps)) / _USUAL_HOP_S, 2))
        if recipe.tune and len(steps)
        else 1.0
    )


def _state_counts(recipe: Recipe, activities: Sequence[str], windows: list[int]) -> list[int]:
    """One number is an upper limit, since rare activities fill few states; others hold as given."""
    wanted = recipe.states
    if isinstance(wanted, dict):
        keys = [activity_key(name) for name in activities]
        wanted = {activity_key(str(name)): count for name, count in wanted.items()}
        for name in wanted:
            require_choice("activity in model.states", name, keys)
        return [wanted.get(key, 1) for key in keys]
    if isinstance(wanted, list):
        if len(wanted) != len(activities):
            raise InputError(f"model.states needs a number for each of: {', '.join(activities)}")
        return wanted
    return [max(1, min(wanted, count // recipe.windows_per_state)) for count in windows]


@torch.no_grad()
def start(
    corpus: Sequence[Windows], recipe: Recipe, seed: int, device: torch.device | None = None
) -> ActivityModel:
    """Scale the features, split each activity into states, project, and fit the emission."""
    examples, phases = sample(corpus, recipe.sample_windows, seed, device)
    activities, labels, settings = corpus[0].activities, examples.states, recipe.projection
    projection = Projection(examples.features.shape[1]).to(device)
    projection._fit_scaling(examples.features, labels, warp=settings.warp)
    scaled = projection.standardise(examples.features).nan_to_num_(0.0)

    real = np.concatenate([w.labels[w.labelled] for w in corpus if w.origins is None])
    counts = _state_counts(
        recipe,
        activities,
        (np.bincount(real) * _overlap_factor(corpus, recipe)).astype(int).tolist(),
    )
    states = labels.new_tensor([0, *counts]).cumsum(0)[labels]
    if recipe.topology == "left_to_right":
        states += (phases * labels.new_tensor(counts)[labels]).long()
    else:
        states += kmeans_within(scaled, labels, counts, seed)
    projection._fit_matrix(scaled, states, settings.method, settings.components, settings.shrinkage)
    del scaled

    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        model = assemble(recipe, counts, projection).to(device).eval()
    examples = examples._replace(features=projection(examples.features), states=states)
    _require_training(model, recipe)
    _require_centres(model, recipe)
    if recipe.recursive_after is not None:
        return _recursively(model, corpus, examples, recipe)
    pretrained = isinstance(recipe.emission[TARGET], nn.Module) and getattr(
        model.emission, "_fitted", False
    )
    if isinstance(model.emission, Emission) and not (pretrained or is_frozen(model.emission)):
        model.emission.initialize(examples)
    return model


def _require_training(model: ActivityModel, recipe: Recipe) -> None:
    """Refuse an emission that no stage of the recipe would train."""
    emission = model.emission
    by_gradient = recipe.mmie.epochs and {"emission", "means"} & set(recipe.mmie.parameters)
    by_em = recipe.em.epochs and has_em_update(emission)
    if fits_in_one_go(emission) or by_em or by_gradient or not is_trainable(emission):
        return
    raise InputError(
        f"{type(emission).__name__} trains by gradient alone, and this model would leave it as it "
        "is; use hmm_neural, or give mmie.epochs and mmie.parameters=[emission], or freeze it with "
        "requires_grad_(False)"
    )


def _require_centres(model: ActivityModel, recipe: Recipe) -> None:
    if recipe.unknown_centres == "emission" and not hasattr(model.emission, "centres"):
        raise InputError(
            f"model.unknown_centres=emission, but {type(model.emission).__name__} has no centres"
        )


def _recursively(
    model: ActivityModel, corpus: Sequence[Windows], examples: Examples, recipe: Recipe
) -> ActivityModel:
    """Fit to a few windows, then take the labelled windows one at a time."""
    size = max(recipe.recursive_after or 0, len(model.graph.owner))
    few = fair_sample(examples.states.cpu().numpy(), size, examples.seed)
    if isinstance(model.emission, Emission):
        model.emission.initialize(
            Examples(examples.features[few], examples.states[few], seed=examples.seed)
        )
    weights = np.bincount(examples.states[few].cpu(), minlength=len(model.graph.owner)).clip(1)
    estimator = RecursiveEstimator(model, weights)
    for features, labels, lengths, _ in Batches(corpus, recipe.piece_windows, recipe.batch_windows):
        opens = np.isin(np.arange(len(labels)), lengths.cumsum(0) - lengths)
        projected = model.projection(features.to(model._device)).cpu()
        projected = projected.masked_fill(labels[:, None] < 0, torch.nan)
        estimator.run(projected, opens, labels.numpy())
    return estimator.model()


def bout_lengths(corpus: Sequence[Windows], stages: int) -> Lengths:
    """Each activity's mean length, which is where EM ends under labels, and a cautious least."""
    bouts: list[list[int]] = [[] for _ in corpus[0].activities]
    for windows in (windows for windows in corpus if windows.origins is None):
        known = windows.labelled
        _, firsts, sizes = np.unique(windows.runs[known], return_index=True, return_counts=True)
        for label, size in zip(windows.labels[known][firsts], sizes, strict=True):
            bouts[label].append(int(size))
    least = [int(np.clip(np.quantile(own or [1], 0.05) / 2, 1, _LONGEST_LEAST)) for own in bouts]
    lengths = Lengths(len(bouts), least, stages)
    lengths.set_means(
        torch.tensor([np.mean(own or [1]) for own in bouts]).maximum(lengths.least + 0.5)
    )
    return lengths


@torch.no_grad()
def fit_novelty(model: ActivityModel, corpus: Sequence[Windows], recipe: Recipe, seed: int) -> None:
    """Place the centres that tell known activities from unknown ones."""
    projected = model.projection(
        sample(corpus, _CLUSTERED_WINDOWS, seed, model._device)[0].features
    )
    if recipe.unknown_centres == "kmeans":
        centres = kmeans(projected, len(model.graph.owner), seed)[0]
    else:
        centres = cast(Tensor, model.emission.centres)
    model.novelty.fit(projected, centres, recipe.unknown_deviations)


@torch.no_grad()
def novelty_margin(
    model: ActivityModel, held: Sequence[Windows], recipe: Recipe, seed: int
) -> float:
    """How much farther from the centres than its training windows a model finds new ones."""
    projected = model.projection(sample(held, _CLUSTERED_WINDOWS, seed, model._device)[0].features)
    reach = model.novelty.reach(projected, recipe.unknown_deviations)
    return max(1.0, float(reach / model.novelty.radius.clamp(min=1e-6)))
