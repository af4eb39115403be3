"""Bring model files of versions 1 and 2 into the form of version 3.

Those versions name the parts of the model by their roles, where version 3 describes one `HMM`.
"""

import json
from typing import Any

import torch
from torch import Tensor

from harhmm.storage._container import Tensors, checksum

_SCALING = ("anchor", "width", "mean", "deviation")
_NETWORK_LIMIT = 6.0


def _build(name: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
    return {"build": name, "arguments": [list(args), {"mapping": kwargs}]}


def _is_emission(value: Any) -> bool:
    return isinstance(value, dict) and "kind" in value


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {"mapping": {key: _plain(item) for key, item in value.items()}}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def _spec(stored: dict[str, Any]) -> dict[str, Any]:
    how, _, name = stored["kind"].rpartition(":")
    target = {"module": name} if how == "instance" else {"class": stored["kind"]}
    options = {k: _spec(v) if _is_emission(v) else _plain(v) for k, v in stored["options"].items()}
    return {"mapping": options | {"_target_": target}}


def _emission(stored: dict[str, Any], n_states: int, n_features: int) -> dict[str, Any]:
    how, _, name = stored["kind"].rpartition(":")
    if how == "instance":
        return {"module": f"custom:{name}", "sizes": [n_states, n_features]}
    options = {
        key: {"factory": _spec(value)} if _is_emission(value) else _plain(value)
        for key, value in stored["options"].items()
    }
    return {"build": stored["kind"], "arguments": [[n_states, n_features], {"mapping": options}]}


def hmm_tensors(
    tensors: Tensors, emission: str = "emission", graph: str = "transitions"
) -> Tensors:
    """Rename those tensors of an old model file or checkpoint that an `HMM` has too."""
    prefixes = {
        "projection.": "emission.members.0.projection.",
        "emission.": f"emission.members.0.{emission}.",
        "general.": "emission.members.0.emission.general.",
        "second_opinion.network.": "emission.members.1.emission.classifier.",
        "graph.": f"{graph}.",
        "lengths.": "transitions.lengths.",
    }
    renamed = {
        new + name.removeprefix(old): tensor
        for name, tensor in tensors.items()
        for old, new in prefixes.items()
        if name.startswith(old)
    }
    if any(name.startswith("second_opinion.network.") for name in tensors):
        scaling = {name: tensors[f"projection.{name}"] for name in _SCALING}
        renamed |= {f"emission.members.1.projection.{k}": v for k, v in scaling.items()}
    return renamed


def _class_log_weights(tensors: Tensors) -> Tensor | None:
    offsets, excluded = tensors.get("second_opinion.offsets"), tensors["excluded"]
    if not excluded.any() and (offsets is None or not offsets.any()):
        return None
    offsets = tensors["calibration"].new_zeros(len(excluded)) if offsets is None else offsets
    return offsets.masked_fill(excluded, -torch.inf)


def upgrade_model(tensors: Tensors, content: dict[str, Any]) -> tuple[Tensors, dict[str, Any]]:
    """Return the tensors and the description of version 3, from those of version 1 or 2."""
    recipe, states = content["recipe"], content["states"]
    n_states, n_features = sum(states), len(tensors["projection.mean"])
    owner = torch.arange(len(states)).repeat_interleave(torch.tensor(states))
    n_outputs = tensors["projection.matrix"].shape[1] if content["projected"] else None
    backs_off = bool(content["general"] or tensors["adapted"].any())
    state = hmm_tensors(
        tensors,
        "emission.adapted" if backs_off else "emission",
        "transitions.between" if recipe.get("durations") else "transitions",
    )

    emission = _emission(content["emission"], n_states, n_outputs or n_features)
    if backs_off:
        general = content["general"] and _emission(
            content["general"], n_states, n_outputs or n_features
        )
        state["emission.members.0.emission.states"] = adapted = tensors["adapted"][owner]
        emission = _build("BackOff", emission, general, adapted.tolist())
    members = [_build("Projected", emission, _build("Projection", n_features, n_outputs))]
    weights = [recipe["emission_scale"]]
    if (network := recipe.get("network", {})).get("hidden"):
        sizes = len(states), n_features, network["hidden"], network["dropout"]
        classifier = _build("PerActivity", _build("Perceptron", *sizes), states)
        scaling = _build("Projection", n_features, limit=_NETWORK_LIMIT)
        members.append(_build("Projected", classifier, scaling))
        weights.append(float(tensors["second_opinion.weight"]))
    if (log_weights := _class_log_weights(tensors)) is not None:
        state[f"emission.members.{len(members)}.log_weights"] = log_weights[owner]
        members.append(_build("Bias", log_weights[owner].exp().tolist()))
        weights.append(1.0)
    logs = torch.tensor(weights, dtype=torch.float64).log()
    state["emission.log_weights"] = logs.to(tensors["calibration"].dtype)

    options = (recipe[key] for key in ("topology", "switch_probability", "bigram", "chain"))
    transitions = _build("ActivityGraph", states, *options)
    if recipe.get("durations"):
        least = tensors["lengths.least"].tolist()
        transitions = _build("Durations", transitions, least, recipe["durations"])
    arguments = {
        "n_states": n_states,
        "emission": _build("WeightedSum", members, weights),
        "transitions": transitions,
        "decoder": recipe["decoder"],
    }
    kept = {name: tensors[name] for name in ("calibration", "novelty.centres", "novelty.radius")}
    return kept | {f"hmm.{name}": tensor for name, tensor in state.items()}, {
        "activities": content["activities"],
        "input": content["input"],
        "recipe": recipe | {"boundaries": "crossing" if recipe.get("tune") else "midpoint"},
        "hmm": {"class": "HMM", "arguments": {"mapping": arguments}, "frozen": []},
        # A stream state that was saved with this model knows it by this checksum.
        "former_checksum": checksum(tensors, json.dumps(content["activities"])),
    }
