"""The stages that train a network from its first step, by MMIE on short random pieces."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import OneCycleLR

from harhmm._errors import require_range
from harhmm._seeds import private_rng
from harhmm._targets import TARGET, Spec, stated_options
from harhmm._types import Array
from harhmm.data import Windows, rotating_sensors
from harhmm.emissions import PerActivity, Perceptron, Projected
from harhmm.models import HMM
from harhmm.objectives import CrossEntropyLoss, MMIELoss
from harhmm.recipes._context import StageContext
from harhmm.recipes._optimization import build_objective
from harhmm.recipes._stages import GradientStage, Problem
from harhmm.training import (
    BatchesDataModule,
    PieceBatches,
    RandomCrops,
    RandomPieces,
    ShiftedPieces,
    Stretches,
)


class _FromScratch(GradientStage):
    """By default AdamW over one cycle, on boosted MMIE with a share of cross-entropy."""

    _RATE = 0.003

    def __init__(
        self,
        name: str,
        epochs: int,
        group: str,
        weight: float,
        balance: float,
        boost: float,
        cross_entropy: float,
        **options: Any,
    ) -> None:
        super().__init__(name, epochs, ["network"], **options)
        self.parameters, self.weight, self.balance = [group], weight, balance
        require_range(f"{self._key}.weight", weight, 1e-12)
        require_range(f"{self._key}.balance", balance, 0, 1)
        self._loss: Spec = {TARGET: MMIELoss, "boost": boost, "cross_entropy": cross_entropy}
        self._uses_mmie = cross_entropy < 1 and "objective" not in self._specs
        if cross_entropy == 1:
            self._loss = {TARGET: CrossEntropyLoss, "smoothing": 0.05}

    def _spec(self, role: str, context: StageContext) -> tuple[Spec, str]:
        spec, key = super()._spec(role, context)
        if role == "objective" and role not in self._specs:
            return self._loss, key
        optimizer = super()._spec("optimizer", context)[0]
        rate = self.learning_rate or stated_options(optimizer).get("lr", self._RATE)
        if role == "optimizer":
            # Lightning cannot clip the gradients of a fused optimizer under mixed precision.
            mixed = "mixed" in str(context._runner.trainer.get("precision"))
            fused = context._parts.device.type in ("cpu", "cuda") and not mixed
            adam = {TARGET: torch.optim.AdamW, "weight_decay": 0.05, "fused": fused}
            return ({} if TARGET in spec else adam) | {"lr": rate} | spec, key
        if role == "scheduler" and not spec:
            one_cycle = {TARGET: OneCycleLR, "max_lr": rate, "pct_start": 0.1}
            return one_cycle | {"cycle_momentum": TARGET not in optimizer}, key
        return spec, key

    def _problem(
        self, context: StageContext, hmm: HMM, training: RandomPieces, validation: Any
    ) -> Problem:
        """Train an HMM with one state for each activity, under the model's present transitions."""
        graph = context._parts.graph
        member = graph.membership()
        hmm.to(member.device).transition = (
            (member / member.sum(0)).T @ graph._between_states() @ member
        )
        hmm.transitions.requires_grad_(False)
        with private_rng(context.seed):
            objective = build_objective(*self._spec("objective", context))
        batches = validation and PieceBatches(validation, context._recipe.piece_windows, 1 << 13)
        module = self._module(context, hmm, objective, training.n_labelled, 1.0)
        return module, BatchesDataModule(training, batches)


class NetworkStage(_FromScratch):
    """Adds a perceptron to the model's scores, and trains it by MMIE on pieces of a few windows.

    The network reads the standardised features, since a linear projection loses what it could use.

    Args:
        name, epochs: as for `Stage`. An epoch draws about as many windows as there are.
        hidden, dropout: as for `Perceptron`.
        weight: of the network's log scores, beside the emission's.
        balance: 0 draws the activities as often as they occur, and 1 all equally often.
        most_steps: an upper limit on the steps of all epochs together.
        sample_windows: the most windows to draw from.
        piece_windows: the length of a piece.
        boost, cross_entropy: as for `MMIELoss`.
        wearer_shift: each piece is moved by this multiple of a difference between wearers, which
            is some activity's mean in one stretch of a recording, minus its mean in all.
        options: `objective`, `optimizer`, `scheduler` and `learning_rate`, as for `GradientStage`.
            By default AdamW runs over one cycle that peaks at 0.003.

    Examples:
        >>> NetworkStage(hidden=64).name
        'network'
    """

    _BATCH_WINDOWS, _FEWEST_STEPS = 256, 100
    _LIMIT = 6.0  # standard deviations; a wilder feature would decide alone

    def __init__(
        self,
        name: str = "network",
        epochs: int = 7,
        *,
        hidden: int = 256,
        dropout: float = 0.3,
        weight: float = 1.4,
        balance: float = 0.5,
        most_steps: int = 1250,
        sample_windows: int = 150_000,
        piece_windows: int = 8,
        boost: float = 2.0,
        cross_entropy: float = 0.5,
        wearer_shift: float = 0.7,
        **options: Any,
    ) -> None:
        super().__init__(name, epochs, "network", weight, balance, boost, cross_entropy, **options)
        require_range(f"{self._key}.wearer_shift", wearer_shift, 0, 10)
        self.wearer_shift = wearer_shift
        self.hidden, self.dropout, self.piece_windows = hidden, dropout, piece_windows
        self.most_steps, self.sample_windows = most_steps, sample_windows

    def _trained(self, context: StageContext) -> list[nn.Parameter]:
        return []

    @torch.no_grad()
    def build(self, context: StageContext) -> Problem:
        parts: Any = context._parts
        scaling, n_labels = parts.projection._scaling(self._LIMIT), parts.graph.n_labels
        with private_rng(context.seed):
            network = Perceptron(n_labels, scaling.n_outputs, self.hidden, self.dropout)
        classifier = PerActivity(network, parts.graph.owner.bincount().tolist())
        context._parts = replace(
            parts,
            network=Projected(classifier, scaling).to(parts.device),
            network_weight=self.weight * context._network_factor,
        )
        read = partial(_scaled, scaling, parts.device)
        data = Stretches.of(context.training, self.sample_windows, context.seed, read)
        steps = self.epochs * int((data.labels >= 0).sum()) / self._BATCH_WINDOWS
        steps = min(max(steps, self._FEWEST_STEPS), self.most_steps)
        pieces = math.ceil(self._BATCH_WINDOWS / self.piece_windows) * context._growth
        shape = math.ceil(steps / self.epochs), pieces, self.piece_windows
        training = ShiftedPieces(data, self.balance, shape, context.seed, self.wearer_shift)
        validation = [
            replace(w, source=read(w.features).cpu().numpy()) for w in context.validation or ()
        ]
        return self._problem(
            context, HMM(n_labels, Projected(network)), training, validation or None
        )


def _scaled(scaling: nn.Module, device: torch.device, rows: Array) -> Tensor:
    scaled: Tensor = scaling(torch.from_numpy(np.array(rows)).to(device))
    return scaled


class EncoderStage(_FromScratch):
    """Trains `model.encoder` and a linear head end to end, by MMIE on crops of the raw signal.

    It comes first, and later stages read the encoded windows. The head joins the model's scores.

    Args:
        name, epochs: as for `Stage`.
        steps: of all epochs together.
        weight: of the head's log scores, beside the emission's.
        crops, crop_s: the number of crops in a batch, and the seconds of each.
        balance, boost, cross_entropy: as for `NetworkStage`.
        turn_deg, pace: the deviations of a crop's rotation about each axis, and of the logarithm of
            its time warp.
        options: as for `NetworkStage`; the cycle peaks at 0.005.

    Examples:
        >>> EncoderStage(steps=5000).name
        'encoder'
    """

    _RATE, _MOST_VALUES, _FEWEST_WINDOWS = 0.005, 1 << 28, 4

    def __init__(
        self,
        name: str = "encoder",
        epochs: int = 4,
        *,
        steps: int = 800,
        weight: float = 1.0,
        crops: int = 24,
        crop_s: float = 7.0,
        balance: float = 0.5,
        boost: float = 2.0,
        cross_entropy: float = 0.1,
        turn_deg: float = 20.0,
        pace: float = 0.12,
        **options: Any,
    ) -> None:
        super().__init__(name, epochs, "encoder", weight, balance, boost, cross_entropy, **options)
        limits = {
            "epochs": (epochs, 1),
            "steps": (steps, 1),
            "crops": (crops, 1),
            "crop_s": (crop_s, 1e-3),
        }
        for key, limit in (
            limits | {"turn_deg": (turn_deg, 0, 180), "pace": (pace, 0, 0.3)}
        ).items():
            require_range(f"model.encoder_training.{key}", *limit)
        self.steps, self.crops, self.crop_s = steps, crops, crop_s
        self.turn_deg, self.pace = turn_deg, pace

    def _trained(self, context: StageContext) -> list[nn.Parameter]:
        return context._parts.parameters_in(["encoder", "emission"])

    @torch.no_grad()
    def build(self, context: StageContext) -> Problem:
        parts, layout = context._parts, context._layout
        n_channels, hop = len(layout["channels"]), layout["hop"]

        def read(rows: Array) -> Tensor:
            return torch.from_numpy(np.array(rows[:, -n_channels * hop :])).to(parts.device)

        originals: list[Windows] = [w for w in context.training if w.origins is None]
        data = Stretches.of(originals, self._MOST_VALUES // (n_channels * hop), context.seed, read)
        size = max(self._FEWEST_WINDOWS, round(self.crop_s * layout["rate_hz"] / hop))
        shape = math.ceil(self.steps / self.epochs), self.crops * context._growth, size
        training = RandomCrops(
            data,
            self.balance,
            shape,
            context.seed,
            n_channels=n_channels,
            turn_deg=self.turn_deg,
            pace=self.pace,
            places=rotating_sensors(layout["channels"], layout["units"]),
        )
        hmm = HMM(
            parts.graph.n_labels, Projected(parts.emission, parts.projection), encoder=parts.encoder
        )
        return self._problem(context, hmm, training, context.validation)
