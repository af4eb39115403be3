"""Build a recipe's model and any encoder, and initialise them from a sample of labelled windows."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from harhmm import storage
from harhmm._config.targets import TARGET, EmissionFactory, instantiate
from harhmm._errors import InputError
from harhmm._torch.modes import is_frozen
from harhmm._torch.seeds import private_rng
from harhmm.adaptation import RecursiveEstimator
from harhmm.data import Windows, activity_index
from harhmm.emissions import Emission, Examples, Logistic, PerActivity, Projected, is_fitted
from harhmm.encoders import ByWindow, Convolutional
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
from harhmm.training import PieceBatches, Stretches, fair_sample, sample_windows
from harhmm.transitions import ActivityGraph, Durations, Transitions

_LONGEST_MINIMUM = 8  # windows; each costs the decoder another phase of every state
_SCALING_WINDOWS = 8000


def _by_activity(given: dict[str, float], activities: Sequence[str], key: str) -> list[float]:
    """List a setting's values in the order of the activities, with 1 for those it leaves out."""
    values: list[float] = [1] * len(activities)
    for name, value in given.items():
        values[activity_index(name, activities, f"activity in {key}")] = value
    return values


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


def _pretrained(name: str) -> nn.Module:
    with storage.read(storage.model_file(name), "model") as (tensors, content, _):
        if "encoder" not in content.get("hmm", {}).get("arguments", {}).get("mapping", {}):
            raise InputError("this model has no encoder")
        state = {k.removeprefix("hmm."): v for k, v in tensors.items() if k.startswith("hmm.")}
        encoder: nn.Module = storage.deserialize(HMM, content["hmm"], state, ()).encoder.encoder
        return encoder.requires_grad_()


def _columns(encoder: nn.Module, layout: Mapping[str, Any]) -> list[int]:
    """Find the channels that an encoder names. A bare name may match at any place."""
    channels, columns = layout["channels"], []
    for name in getattr(encoder, "channels", channels):
        found = [n for n, own in enumerate(channels) if own == name]
        found += [n for n, own in enumerate(channels) if own.endswith(f"_{name}")]
        if not found:
            raise InputError(f"model.encoder reads {name}, which the data lacks")
        columns.append(found[0])
    return columns


def encoder_model(
    corpus: Sequence[Windows], recipe: Recipe, layout: Mapping[str, Any], seed: int
) -> HMM:
    """Build what `EncoderStage` trains: the encoder, a head, and a state for each activity."""
    if not layout.get("bank"):
        raise InputError("model.encoder needs raw samples, and this data holds ready-made features")
    channels, rate, n_labels = layout["channels"], layout["rate_hz"], len(corpus[0].activities)
    is_given = isinstance(recipe.encoder, str) or isinstance(recipe.encoder.get(TARGET), nn.Module)
    with private_rng(seed):
        if isinstance(recipe.encoder, str):
            encoder = _pretrained(recipe.encoder)
        elif is_given:
            encoder = copy.deepcopy(recipe.encoder[TARGET])
        else:
            spec, offered = {TARGET: Convolutional} | recipe.encoder, {"n_channels": len(channels)}
            encoder = instantiate(spec, "model.encoder", channels=channels, rate_hz=rate, **offered)
        if not isinstance(encoder, nn.Module):
            raise InputError(f"model.encoder must be a torch module, not {type(encoder).__name__}")
        columns, ratio = _columns(encoder, layout), getattr(encoder, "rate_hz", rate) / rate
        wrapped = ByWindow.around(encoder.cpu(), len(channels), layout["hop"], columns, ratio)
        head = Logistic(n_labels, wrapped.n_outputs)
    if isinstance(recipe.encoder, str) and any(
        layout["units"][n] in ("", "counts") for n in columns
    ):
        raise InputError("a pretrained encoder needs samples in known units; give the option units")
    if isinstance(encoder, Convolutional) and not is_given:
        rows = Stretches.of(
            corpus, _SCALING_WINDOWS, seed, lambda x: torch.from_numpy(np.array(x))
        ).rows
        encoder.initialize(wrapped.samples(rows[None]))
    graph = ActivityGraph(
        [1] * n_labels, switch_probability=recipe.switch_probability, chain=recipe.chain
    )
    graph.update(_transition_counts(corpus, n_labels))
    outputs = Projection(wrapped.n_outputs, first=-wrapped.n_outputs)
    return recognizer_hmm(head, outputs, graph, decoder=recipe.decoder, encoder=wrapped)


def _transition_counts(corpus: Sequence[Windows], n_labels: int) -> torch.Tensor:
    counts = np.zeros((n_labels, n_labels), np.float32)
    for windows in corpus:
        known = windows.labelled[1:] & windows.labelled[:-1] & ~windows.opens[1:]
        np.add.at(counts, (windows.labels[:-1][known], windows.labels[1:][known]), 1)
    return torch.from_numpy(counts)


def add_encoder(hmm: HMM, trained: HMM, weight: float) -> None:
    """Add a trained encoder to a model of its encoded windows, with its head as a member."""
    head = PerActivity(emission_of(trained), hmm.transitions.owner.bincount().tolist())
    hmm.encoder = trained.encoder
    members_of(hmm).add("head", Projected(head, projection_of(trained)), weight, index=1)
