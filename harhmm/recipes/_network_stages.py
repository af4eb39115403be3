"""The stages that train a network from its first step, by MMIE on short random pieces."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import OneCycleLR

from harhmm._config.targets import TARGET, Spec, stated_options
from harhmm._errors import counted, require_range
from harhmm._types import Array
from harhmm.data import Windows
from harhmm.emissions import PerActivity, Perceptron, Projected
from harhmm.models import HMM, members_of, parameters_in, projection_of
from harhmm.objectives import CrossEntropyLoss, MMIELoss
from harhmm.recipes._context import StageContext
from harhmm.recipes._optimization import build_objective
from harhmm.recipes._recipe import EncoderSettings, NetworkSettings, require_limits
from harhmm.recipes._stages import GradientStage, StageSetup
from harhmm.training import (
    BatchesDataModule,
    PieceBatches,
    RandomCrops,
    RandomPieces,
    ResampledPieces,
    ShiftedPieces,
    Stretches,
)


class _FromScratch(GradientStage):
    """By default AdamW over one cycle, on boosted MMIE with a share of cross-entropy."""

    boost: float
    cross_entropy: float
    _PEAK_RATE: float
    _STEPS_KEY: str

    def spec_of(self, role: str, context: StageContext) -> tuple[Spec, str]:
        spec, key = super().spec_of(role, context)
        if role == "objective" and role not in self.specs:
            if self.cross_entropy == 1:
                return {TARGET: CrossEntropyLoss, "smoothing": 0.05}, key
            return {TARGET: MMIELoss, "boost": self.boost, "cross_entropy": self.cross_entropy}, key
        optimizer = super().spec_of("optimizer", context)[0]
        rate = self.learning_rate or stated_options(optimizer).get("lr", self._PEAK_RATE)
        if role == "optimizer":
            # Lightning cannot clip the gradients of a fused optimizer under mixed precision.
            mixed = "mixed" in str(context.trainer.get("precision"))
            fused = context.hmm.device.type in ("cpu", "cuda") and not mixed
            adam = {TARGET: torch.optim.AdamW, "weight_decay": 0.05, "fused": fused}
            return ({} if TARGET in spec else adam) | {"lr": rate} | spec, key
        if role == "scheduler" and not spec:
            one_cycle = {TARGET: OneCycleLR, "max_lr": rate, "pct_start": 0.1}
            return one_cycle | {"cycle_momentum": TARGET not in optimizer}, key
        return spec, key

    def summary(self, epochs: int) -> dict[str, str]:
        if self.cross_entropy == 1 or "objective" in self.specs:
            return {}
        return {f"training of the {self.name}": f"{counted(epochs, 'epoch')} of MMIE"}

    def _batches(
        self,
        context: StageContext,
        corpus: Sequence[Windows],
        draw: Callable[[int, int], RandomPieces],
        shape: tuple[int, int, int],
        most_windows: int,
    ) -> RandomPieces | ResampledPieces:
        """Draw from the whole corpus if it fits into `most_windows`, or else from samples of it."""
        labelled = sum(int(windows.labelled.sum()) for windows in corpus)
        share = self.epochs * math.prod(shape) / labelled
        if share < 0.5 and labelled > most_windows and not context.validation:
            warnings.warn(
                f"the {self.name} draws only {share:.0%} as many windows as are labelled; raise "
                f"{self._STEPS_KEY} to use more of them",
                stacklevel=1,
            )
        if labelled <= most_windows:
            return draw(context.seed, shape[0])
        return ResampledPieces(
            draw, shape, math.ceil(math.prod(shape) / most_windows), context.seed
        )

    def _setup(
        self,
        context: StageContext,
        hmm: HMM,
        training: RandomPieces | ResampledPieces,
        validation: Any,
    ) -> StageSetup:
        objective = build_objective(*self.spec_of("objective", context))
        module = self.module_for(context, hmm, objective, training.n_labelled, 1.0)
        sizes = context.recipe.piece_windows, context.summing_windows
        batches = validation and PieceBatches(validation, *sizes)
        return module, BatchesDataModule(training, batches or None)


class NetworkStage(_FromScratch):
    """Adds a perceptron to the model's scores, and trains it by MMIE on pieces of a few windows.

    The network reads the standardised features, since a linear projection loses what it could use.

    Args:
        name: of the stage, in logs and in its checkpoint's file.
        epochs: how many there are. Each draws about as many windows as are labelled.
        hidden: the number of the perceptron's hidden units.
        dropout: the probability with which training drops a unit.
        weight: of the network's log scores, beside the emission's.
        balance: 0 draws the activities as often as they occur, and 1 all equally often.
        most_steps: an upper limit on the steps of all epochs together. By default 1,250, or one
            pass over the labelled windows if that takes more.
        sample_windows: the most windows to hold at a time. Of more, it takes fresh samples in turn.
        piece_windows: the length of a piece.
        boost: the margin that MMIE adds to the score of each wrong state.
        cross_entropy: the share of the loss that is each window's cross-entropy, and not MMIE.
        wearer_shift: each piece is moved by this multiple of a difference between wearers, which
            is some activity's mean in one stretch of a recording, minus its mean in all.
        options: `objective`, `optimizer`, `scheduler` and `learning_rate`, as for `GradientStage`.
            By default AdamW runs over one cycle, with the peak that `conf/schema.yaml` gives.

    Examples:
        >>> NetworkStage(hidden=64).name
        'network'
    """

    _PEAK_RATE = NetworkSettings.learning_rate
    _BATCH_WINDOWS, _FEWEST_STEPS, _USUAL_STEPS = 256, 100, 1250
    _VALIDATION_WINDOWS = 30_000
    _STEPS_KEY = "model.network.most_steps"
    _LIMIT = 6.0  # standard deviations; a wilder feature would decide alone

    def __init__(
        self,
        name: str = "network",
        epochs: int = NetworkSettings.epochs,
        *,
        hidden: int = 256,
        dropout: float = NetworkSettings.dropout,
        weight: float = NetworkSettings.weight,
        balance: float = NetworkSettings.balance,
        most_steps: int | None = NetworkSettings.most_steps,
        sample_windows: int = NetworkSettings.sample_windows,
        piece_windows: int = NetworkSettings.piece_windows,
        boost: float = NetworkSettings.boost,
        cross_entropy: float = NetworkSettings.cross_entropy,
        wearer_shift: float = NetworkSettings.wearer_shift,
        **options: Any,
    ) -> None:
        super().__init__(name, epochs, ["network"], **options)
        self.member_name = "network"
        self.hidden, self.dropout, self.weight = hidden, dropout, weight
        self.balance, self.boost, self.cross_entropy = balance, boost, cross_entropy
        self.most_steps, self.sample_windows = most_steps, sample_windows
        self.piece_windows, self.wearer_shift = piece_windows, wearer_shift
        require_limits(self._key, vars(self))

    def new_member(self, context: StageContext) -> tuple[nn.Module, float]:
        scaling = projection_of(context.hmm).scaling(self._LIMIT)
        network = Perceptron(len(context.states), scaling.n_outputs, self.hidden, self.dropout)
        return Projected(PerActivity(network, context.states), scaling), self.weight

    @torch.no_grad()
    def build(self, context: StageContext) -> StageSetup:
        member = members_of(context.hmm)[self.member_name]

        def scaled(rows: Array) -> Tensor:
            features = torch.from_numpy(np.array(rows)).to(context.hmm.device)
            return torch.as_tensor(member.projection(features))

        def draw(seed: int, n_batches: int) -> RandomPieces:
            data = Stretches.of(context.training, self.sample_windows, seed, scaled)
            return ShiftedPieces(
                data, self.balance, (n_batches, *shape[1:]), seed, self.wearer_shift
            )

        labelled = sum(int(windows.labelled.sum()) for windows in context.training)
        one_pass = labelled / self._BATCH_WINDOWS
        most = self.most_steps or max(self._USUAL_STEPS, one_pass / context.batch_factor)
        steps = min(max(self.epochs * one_pass, self._FEWEST_STEPS), most)
        pieces = math.ceil(self._BATCH_WINDOWS / self.piece_windows) * context.batch_factor
        shape = math.ceil(steps / self.epochs), pieces, self.piece_windows
        training = self._batches(context, context.training, draw, shape, self.sample_windows)
        # No choice depends on this stage's validation, so a part of a large one is enough.
        held_out = context.validation or ()
        every = math.ceil(sum(map(len, held_out)) / self._VALIDATION_WINDOWS) or 1
        validation = [w.with_features(scaled(w.features).cpu().numpy()) for w in held_out[::every]]
        hmm = context.activity_hmm(Projected(member.emission.classifier))
        return self._setup(context, hmm, training, validation)


class EncoderStage(_FromScratch):
    """Trains `model.encoder` and a linear head end to end, by MMIE on crops of the raw signal.

    It comes first, and later stages read the encoded windows. The head joins the model's scores.

    Args:
        name: of the stage, in logs and in its checkpoint's file.
        epochs: how many the steps are divided into.
        steps: of all epochs together.
        weight: of the head's log scores, beside the emission's.
        crops, crop_s: the number of crops in a batch, and the seconds of each.
        balance: 0 draws the activities as often as they occur, and 1 all equally often.
        boost: the margin that MMIE adds to the score of each wrong state.
        cross_entropy: the share of the loss that is each window's cross-entropy, and not MMIE.
        turn_deg, pace: the deviations of a crop's rotation about each axis, and of the logarithm of
            its time warp.
        options: an `objective`, `optimizer`, `scheduler` or `learning_rate` in place of the
            defaults, which are boosted MMIE and AdamW over one cycle.

    Examples:
        >>> EncoderStage(steps=5000).name
        'encoder'
    """

    _PEAK_RATE = EncoderSettings.learning_rate
    _MOST_VALUES, _FEWEST_WINDOWS = 1 << 25, 4
    _STEPS_KEY = "model.encoder_training.steps"

    def __init__(
        self,
        name: str = "encoder",
        epochs: int = EncoderSettings.epochs,
        *,
        steps: int = EncoderSettings.steps,
        weight: float = EncoderSettings.weight,
        crops: int = EncoderSettings.crops,
        crop_s: float = EncoderSettings.crop_s,
        balance: float = EncoderSettings.balance,
        boost: float = EncoderSettings.boost,
        cross_entropy: float = EncoderSettings.cross_entropy,
        turn_deg: float = EncoderSettings.turn_deg,
        pace: float = EncoderSettings.pace,
        **options: Any,
    ) -> None:
        super().__init__(name, epochs, ["encoder"], **options)
        self.member_name = "head"
        self.steps, self.weight, self.crops, self.crop_s = steps, weight, crops, crop_s
        self.balance, self.boost, self.cross_entropy = balance, boost, cross_entropy
        self.turn_deg, self.pace = turn_deg, pace
        require_range("model.encoder_training.epochs", epochs, 1)
        require_limits("model.encoder_training", vars(self))

    def trained_parameters(self, context: StageContext) -> list[nn.Parameter]:
        # The model of this stage has the head as its "emission".
        return parameters_in(context.hmm, ["encoder", "emission"])

    @torch.no_grad()
    def build(self, context: StageContext) -> StageSetup:
        device, layout = context.hmm.device, context.layout
        n_channels, hop = len(layout["channels"]), layout["hop"]

        def read(rows: Array) -> Tensor:
            return torch.from_numpy(np.array(rows[:, -n_channels * hop :])).to(device)

        originals: list[Windows] = [w for w in context.training if w.origins is None]
        most = self._MOST_VALUES // (n_channels * hop)
        size = max(self._FEWEST_WINDOWS, round(self.crop_s * layout["rate_hz"] / hop))
        shape = math.ceil(self.steps / self.epochs), self.crops * context.batch_factor, size

        def draw(seed: int, n_batches: int) -> RandomPieces:
            return RandomCrops(
                Stretches.of(originals, most, seed, read),
                self.balance,
                (n_batches, *shape[1:]),
                seed,
                channels=layout["channels"],
                units=layout["units"],
                turn_deg=self.turn_deg,
                pace=self.pace,
            )

        training = self._batches(context, originals, draw, shape, most)
        hmm = context.activity_hmm(members_of(context.hmm)["emission"], context.hmm.encoder)
        return self._setup(context, hmm, training, context.validation)
