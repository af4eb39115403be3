"""A user's own classes, which the tests name by `_target_`."""

import lightning as L
import torch
from lightning.pytorch.loggers import Logger

from harhmm.objectives import Objective
from harhmm.transitions import ActivityGraph

seen = []


class Witness(L.Callback):
    """Notes what each fit trains with."""

    def on_train_end(self, trainer, module):
        schedulers = [type(config.scheduler).__name__ for config in trainer.lr_scheduler_configs]
        seen.append((module, trainer.optimizers[0], schedulers, trainer.current_epoch))


class Interrupt(L.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt


class StopAfter(L.Callback):
    """Stands for early stopping on a validation metric of one's own."""

    monitor = "val_mine"

    def __init__(self, epochs):
        self.epochs = epochs

    def on_validation_end(self, trainer, module):
        trainer.should_stop = trainer.current_epoch + 1 >= self.epochs


class Mixed(Objective):
    def __init__(self, first, share=0.5):
        super().__init__()
        self.first, self.share = first, share

    def forward(self, hmm, x, labels=None, lengths=None):
        trellis = hmm.trellis(x, lengths)
        likelihood = trellis.constrained(labels).log_likelihood().sum() / trellis.count(labels)
        return self.share * self.first(hmm, x, labels, lengths) - (1 - self.share) * likelihood


class Sticky(ActivityGraph):
    def __init__(self, states, stay=0.99):
        super().__init__(states, switch_probability=1 - stay)


class Tracker(Logger):
    name, version = "tracker", 0

    def log_hyperparams(self, params, *_, **__):
        seen.append(("settings", params))

    def log_metrics(self, metrics, step=None):
        seen.extend((name, step, float(torch.as_tensor(value))) for name, value in metrics.items())
