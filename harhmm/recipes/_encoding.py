"""Build a recipe's encoder, and hand its outputs to the stages that follow."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from harhmm import storage
from harhmm._config.targets import TARGET, instantiate
from harhmm._errors import InputError
from harhmm._torch.seeds import private_rng
from harhmm.data import Windows
from harhmm.emissions import Logistic, PerActivity, Projected
from harhmm.encoders import ByWindow, Convolutional
from harhmm.features import Projection
from harhmm.models import HMM, emission_of, members_of, projection_of, recognizer_hmm
from harhmm.recipes._recipe import Recipe
from harhmm.training import Stretches
from harhmm.transitions import ActivityGraph

_SCALING_WINDOWS = 8000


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
