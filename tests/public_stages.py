"""Stages as a user would write them, from the names in the manual alone."""

from functools import partial

import numpy as np
import torch

from harhmm.emissions import Logistic, PerActivity, Perceptron, Projected
from harhmm.objectives import MMIELoss
from harhmm.recipes import GradientStage, Stage
from harhmm.training import BatchesDataModule, HMMModule, PieceBatches, ShiftedPieces, Stretches


class Network(Stage):
    """What `NetworkStage(hidden=8, most_steps=12)` does."""

    def new_member(self, context):
        scaling = context.hmm.emission["emission"].projection.scaling(limit=6.0)
        network = Perceptron(len(context.states), scaling.n_outputs, hidden=8)
        return Projected(PerActivity(network, context.states), scaling), 1.4

    def build(self, context):
        member = context.hmm.emission[self.member_name]

        def scaled(features):
            return member.projection(torch.from_numpy(np.array(features)))

        data = Stretches.of(context.training, 150_000, context.seed, scaled)
        pieces = ShiftedPieces(data, 0.5, (12 // self.epochs, 32, 8), context.seed, strength=0.7)
        held_out = [w.with_features(scaled(w.features).numpy()) for w in context.validation or ()]
        module = HMMModule(
            context.activity_hmm(Projected(member.emission.classifier)),
            MMIELoss(boost=2.0, cross_entropy=0.5),
            optimizer=partial(torch.optim.AdamW, lr=0.003, weight_decay=0.05, fused=True),
            scheduler=partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.003, pct_start=0.1),
            n_labelled=pieces.n_labelled,
        )
        validation = PieceBatches(held_out, 512, 8192) if held_out else None
        return module, BatchesDataModule(pieces, validation)


class Linear(GradientStage):
    """Adds a linear member that starts at zero, and trains it by MMIE on the sum of all."""

    def new_member(self, context):
        scaling = context.hmm.emission["emission"].projection.scaling(limit=6.0)
        linear = Logistic(len(context.states), scaling.n_outputs)
        torch.nn.init.zeros_(linear.linear.weight)
        return Projected(PerActivity(linear, context.states), scaling), 0.7
