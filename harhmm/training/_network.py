"""Give a model its network, trained on single windows, and its class weights."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._errors import require_choice
from harhmm.data._windows import Windows, activity_key
from harhmm.emissions import Perceptron
from harhmm.models._activity import ActivityModel
from harhmm.models._second_opinion import SecondOpinion
from harhmm.training._recipe import NetworkSettings, Recipe
from harhmm.training._start import sample, second_opinion_for

_BATCH = 128
_SMOOTHING = 0.05  # of the targets: it bounds what one window can say against the chain
_DECAY = 0.05
_MASKS = 2048


def class_weights(recipe: Recipe, activities: Sequence[str], counts: Tensor) -> Tensor:
    """[activity], from the recipe and each activity's number of windows."""
    if recipe.class_weights == "balanced":
        return counts.float().mean() / counts.clamp(min=1)
    keys = [activity_key(name) for name in activities]
    given = {activity_key(str(k)): value for k, value in (recipe.class_weights or {}).items()}
    for name in given:
        require_choice("activity in model.class_weights", name, keys)
    return torch.tensor([float(given.get(key, 1)) for key in keys])


def second_opinion(
    model: ActivityModel, corpus: Sequence[Windows], recipe: Recipe, seed: int
) -> SecondOpinion | None:
    """For a model whose projection is fitted; None if the recipe asks for none."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        if (opinion := second_opinion_for(recipe, model)) is None:
            return None
        labels = np.concatenate([windows.labels[windows.labelled] for windows in corpus])
        counts = torch.from_numpy(labels).bincount()
        opinion.to(model._device).offsets.copy_(
            class_weights(recipe, corpus[0].activities, counts).log()
        )
        if opinion.network is not None:
            examples = sample(corpus, recipe.network.sample_windows, seed)[0]
            examples = examples._replace(features=examples.features.to(model._device))
            for part in examples.features.split(4096):
                part.copy_(opinion.inputs(model.standardised(part)))
            # Rare activities are drawn more often than they occur, but not as often as the rest.
            shares = counts.double() ** (1 - recipe.network.balance) / examples.states.bincount()
            _train(opinion.network, examples.features, examples.states, shares, recipe.network)
    return opinion.eval()


@torch.enable_grad()
def _train(
    network: Perceptron, features: Tensor, labels: Tensor, shares: Tensor, settings: NetworkSettings
) -> None:
    """Many tiny steps on shuffled windows, of which a `Trainer` would be most of the cost."""
    steps = int(np.clip(settings.epochs * len(labels) / _BATCH, 100, settings.most_steps))
    drawn = torch.multinomial(shares[labels], steps * _BATCH, replacement=True).view(steps, _BATCH)
    drawn, labels = drawn.to(features.device), labels.to(features.device)
    fused = features.device.type in ("cpu", "cuda")
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=_DECAY, fused=fused)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, settings.learning_rate, total_steps=steps, pct_start=0.1
    )
    # Drawing the dropout anew would take as long as the step itself.
    _, first_layer, activation, _, last_layer, _ = network.layers
    keep, device = 1 - settings.dropout, features.device
    masks = [
        ((torch.rand(_MASKS + _BATCH, width) < keep) / keep).to(device)
        for width in (features.shape[1], settings.hidden)
    ]
    for rows, (first, second) in zip(
        drawn, torch.randint(_MASKS, (steps, 2)).tolist(), strict=True
    ):
        inputs = features.index_select(0, rows).mul_(masks[0][first : first + _BATCH])
        scores = last_layer(activation(first_layer(inputs)) * masks[1][second : second + _BATCH])
        loss = nn.functional.cross_entropy(scores, labels[rows], label_smoothing=_SMOOTHING)
        optimizer.zero_grad()
        torch.autograd.backward(loss)
        optimizer.step()
        schedule.step()
    network.zero_grad()
