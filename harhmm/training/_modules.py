"""What Lightning trains, in `train.py` and in a notebook alike."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self, cast

import lightning.pytorch as pl
import torch
from torch import Tensor, nn
from torch.optim import Optimizer, lr_scheduler
from torchmetrics import Metric

from harhmm._config.targets import accepts
from harhmm._errors import InputError, require_range
from harhmm._torch.devices import upload, with_deferred_checks
from harhmm._torch.modes import wake_parts
from harhmm._torch.seeds import step_seeds
from harhmm.emissions import Statistics, accumulate, has_empty_buffers
from harhmm.inference import Sequences, Supervision
from harhmm.models import HMM, require_em_updates
from harhmm.objectives import LikelihoodLoss
from harhmm.training import _hyperparameters

_DEFAULT_RATE = 0.01
_STEPWISE_SCHEDULERS = (lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR)


def _unpack(batch: Any) -> tuple[Any, Any, Any]:
    """Return `(x, labels, lengths)`, of which a batch may leave out the last two."""
    x, labels, lengths = (*([batch] if isinstance(batch, Tensor) else batch), None, None)[:3]
    return x, labels, lengths


class _MeanOverSteps(Metric):
    """Divides totals by their steps.

    `MeanMetric` waits for the device to check for NaN, and without that check it drops its weights.
    """

    total: Tensor
    count: Tensor

    def __init__(self, sync_on_compute: bool) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        for name in ("total", "count"):
            self.add_state(name, torch.tensor(0.0), dist_reduce_fx="sum")

    def update(self, total: Tensor, count: Tensor) -> None:
        self.total += total.detach().where(count > 0, 0)
        self.count += count

    def compute(self) -> Tensor:
        return self.total / self.count.clamp(min=1)


class _Base(pl.LightningModule):
    """Validates, tests, predicts and logs; a subclass trains.

    The step hooks take their indices under Lightning's names, and also as `batch_index` and
    `loader_index`.
    """

    logs_itself = True  # if False, the figures reach `callback_metrics`, but no logger

    def __init__(self, hmm: HMM, objective: nn.Module, scale: float | None) -> None:
        super().__init__()
        if hmm.emission is None or has_empty_buffers(hmm.emission):
            raise InputError("this HMM's emission has no parameters yet: call hmm.fit first")
        self.hmm, self.objective = hmm, objective
        self.scale = getattr(objective, "scale", 1.0) if scale is None else scale
        self.means = nn.ModuleDict()
        self._logged: set[str] = set()

    def setup(self, stage: str) -> None:
        self.means.clear()  # each is made for its trainer's number of processes

    def _add(self, name: str, total: Tensor, count: Tensor, batch: int, loader: int = 0) -> None:
        """Add a batch's total over `count` steps to the epoch's mean."""
        if (key := f"{name}_{loader}") not in self.means:
            # A process may train alone while torch.distributed joins it with others.
            shared = self.trainer.world_size > 1
            self.means[key] = _MeanOverSteps(shared).to(self.device)
        metric: Any = self.means[key]
        metric.update(total, count)
        # Lightning computes a metric at the end of the epoch, so logging it once is enough.
        if not batch or key not in self._logged:
            self._logged.add(key)
            self.log(
                name,
                metric,
                logger=None if self.logs_itself else False,
                on_step=False,
                on_epoch=True,
                metric_attribute=f"means.{key}",
            )

    def _total_loss(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Return the loss summed over the batch, its labelled steps, and the steps that count."""
        x, labels, lengths = _unpack(batch)
        mean = self.objective(self.hmm, x, labels, lengths)
        if not isinstance(mean, Tensor) or mean.ndim:
            raise InputError(f"{type(self.objective).__name__} must return a scalar tensor")
        layout = Sequences(x[..., :1] if isinstance(x, Tensor) and x.ndim > 1 else x, lengths)
        steps = labelled = upload(layout.ragged.host_lengths.sum(), mean.device)
        labels = None if isinstance(labels, Supervision) else labels  # which covers every step
        if labels is not None:  # the objective has checked them; they may be by step or by sample
            labelled = upload((layout.flatten(labels) >= 0).sum(), mean.device)
        counted = labelled.where(labelled > 0, steps)
        return mean * counted, labelled, counted

    def _evaluate(self, phase: str, batch: Any, index: int, loader: int) -> None:
        with self.hmm.recording_trellises() as made:
            total, labelled, _ = self._total_loss(batch)
        add = partial(self._add, count=labelled, batch=index, loader=loader)
        add(f"{phase}_loss", total)
        x, labels, lengths = _unpack(batch)
        if labels is None:
            return
        same = (trellis for data, sizes, trellis in made if data is x and sizes is lengths)
        trellis = (next(same, None) or self.hmm.trellis(x, lengths)).scaled(self.scale)
        # Under a transcript, the errors are those against the model's own alignment.
        truth = trellis.sequences.flatten(trellis.step_labels(labels))
        add = partial(add, count=(truth >= 0).sum())
        answers, posteriors = map(trellis.sequences.flatten, trellis.decode(self.hmm.decoder))
        known, right = truth >= 0, posteriors.gather(1, truth.clamp(min=0)[:, None])[:, 0]
        add(f"{phase}_error", 100 * (known & (answers != truth)).sum())
        expected = "expected_error" if phase == "validation" else f"{phase}_expected_error"
        add(expected, 100 * (known * (1 - right)).sum())

    def validation_step(
        self,
        batch: Any,
        batch_idx: int = 0,
        dataloader_idx: int = 0,
        *,
        batch_index: int = 0,
        loader_index: int = 0,
    ) -> None:
        self._evaluate(
            "validation", batch, batch_idx or batch_index, dataloader_idx or loader_index
        )

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("test", batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        x, _, lengths = _unpack(batch)
        return self.hmm.classify(x, lengths, scale=self.scale)

    def forward(self, x: Any, lengths: Any = None, labels: Any = None) -> Tensor:
        """Call the HMM.

        Args:
            x: [batch, time, feature], padded.
            lengths: [batch]; by default every sequence fills the time axis.
            labels: [batch, time], with -1 where they are unknown. Only the paths that agree with
                them count.

        Returns:
            [batch] log-likelihoods.
        """
        return self.hmm.forward(x, lengths, labels)

    def _constructor_arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_hyperparameters.KEY] = _hyperparameters.describe(self._constructor_arguments())

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, classes: Iterable[Any] = (), **kwargs: Any
    ) -> Self:
        """Build the module again from a checkpoint, without running code from the file.

        Args:
            checkpoint_path: a file that Lightning wrote.
            args, kwargs: as for any `LightningModule`. Keywords replace the stored arguments of
                the constructor; an objective, prior or optimizer of your own must be given so.
            classes: the classes of your own parts of the HMM, or modules of their architecture.

        Returns:
            The module, with the checkpoint's parameters.
        """
        stored = _hyperparameters.restore(checkpoint_path, classes, given=kwargs)
        return super().load_from_checkpoint(checkpoint_path, *args, **stored | kwargs)


class HMMModule(_Base):
    """Trains an HMM by gradient, under any Lightning `Trainer`.

    A batch is `(x, labels, lengths)`: [batch, time, feature], [batch, time] and [batch], padded.
    Each epoch logs `train_loss`. Validation logs `validation_loss`, `validation_error` in percent,
    and `expected_error`, the error's expectation under the posteriors, which changes smoothly.
    Testing logs the same as `test_loss`, `test_error` and `test_expected_error`. Prediction gives
    the result of `HMM.classify` for each batch. With `logs_itself = False`, no logger gets them.

    A model or part that is in evaluation mode, as after `HMM.load`, goes into training mode unless
    it is frozen. So its dropout and batch norm are at work.

    Args:
        hmm: the model. What is frozen with `requires_grad_(False)` stays as it is.
        objective: called as `objective(hmm, x, labels, lengths)`; by default `LikelihoodLoss`.
        prior: called as `prior(hmm)`. It is added once to the loss summed over an epoch's labelled
            steps, so it counts for less the more data there is.
        learning_rate: by default the `lr` of an optimizer that is a `functools.partial`, or 0.01.
        optimizer: called with the parameters and `lr`.
        scheduler: called with the optimizer. It gives a scheduler, or Lightning's dictionary of
            one. `OneCycleLR` gets its `total_steps`, and steps with each batch as `CyclicLR` does.
            `ReduceLROnPlateau` monitors `validation_loss`, or without validation `train_loss`.
        n_labelled: the labelled steps of an epoch; by default each batch stands for all.
        scale: of the log emissions in decoding; by default the objective's.

    Examples:
        >>> import lightning as L
        >>> from harhmm.objectives import MMIELoss
        >>> hmm = HMM(2, nn.Linear(3, 2))
        >>> batch = torch.randn(4, 20, 3), torch.randint(2, (4, 20)), torch.tensor([20, 20, 9, 5])
        >>> loader = torch.utils.data.DataLoader([batch], batch_size=None)
        >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
        >>> trainer = L.Trainer(max_epochs=2, enable_model_summary=False, **quiet)
        >>> trainer.fit(HMMModule(hmm, MMIELoss()), loader, loader)
        >>> "validation_error" in trainer.callback_metrics
        True
    """

    def __init__(
        self,
        hmm: HMM,
        objective: nn.Module | None = None,
        prior: nn.Module | None = None,
        *,
        learning_rate: float | None = None,
        optimizer: Callable[..., Optimizer] = torch.optim.Adam,
        scheduler: Callable[..., Any] | None = None,
        n_labelled: int | None = None,
        scale: float | None = None,
    ) -> None:
        super().__init__(hmm, LikelihoodLoss() if objective is None else objective, scale)
        if learning_rate is None:
            learning_rate = getattr(optimizer, "keywords", {}).get("lr", _DEFAULT_RATE)
        require_range("learning_rate", learning_rate, 1e-12)
        self.prior, self.learning_rate, self.n_labelled = prior, learning_rate, n_labelled
        self._optimizer, self._scheduler = optimizer, scheduler

    def _constructor_arguments(self) -> dict[str, Any]:
        names = ("hmm", "objective", "prior", "learning_rate", "n_labelled", "scale")
        factories = {"optimizer": self._optimizer, "scheduler": self._scheduler}
        return {name: getattr(self, name) for name in names} | factories

    def _trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer(self._trainable(), lr=self.learning_rate)
        if (make := self._scheduler) is None:
            return optimizer
        sized = getattr(make, "keywords", {}).keys() & {"total_steps", "epochs"}
        if accepts(make, "total_steps") and not sized:
            make = partial(make, total_steps=max(2, int(self.trainer.estimated_stepping_batches)))
        scheduler = make(optimizer)
        scheduler = dict(scheduler) if isinstance(scheduler, dict) else {"scheduler": scheduler}
        stepwise = isinstance(scheduler["scheduler"], _STEPWISE_SCHEDULERS)
        scheduler.setdefault("interval", "step" if stepwise else "epoch")
        if isinstance(scheduler["scheduler"], lr_scheduler.ReduceLROnPlateau):
            loop = self.trainer.fit_loop.epoch_loop.val_loop
            validates = self.trainer.enable_validation and loop._data_source.dataloader()  # noqa: SLF001
            scheduler.setdefault("monitor", "validation_loss" if validates else "train_loss")
            scheduler.setdefault(
                "frequency", (validates and self.trainer.check_val_every_n_epoch) or 1
            )
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def on_train_start(self) -> None:
        # `fit` and `load` leave a model in evaluation mode, and Lightning would keep that.
        wake_parts(self.hmm)
        wake_parts(self)

    def training_step(self, batch: Any, batch_idx: int = 0, *, batch_index: int = 0) -> Tensor:
        with step_seeds(getattr(batch, "seeds", None), self.hmm):
            total, labelled, counted = with_deferred_checks(partial(self._total_loss, batch))
        count = counted if self.n_labelled is None else labelled
        self._add("train_loss", total, count, batch_idx or batch_index)
        # DDP averages the gradients of the processes, so each batch stands for an epoch's loss.
        batches = self.trainer.num_training_batches * self.trainer.world_size
        if batches == float("inf") and self.prior is not None:
            raise InputError("a prior weighs against an epoch; give Trainer(limit_train_batches=)")
        batches = batches if batches < float("inf") else 1
        loss = total * batches
        if self.prior is not None:
            loss = loss + self.prior(self.hmm)
        if self.trainer.world_size > 1 or not loss.requires_grad:
            loss = loss + 0 * sum(p.sum() for p in self._trainable())  # DDP wants every gradient
        return loss / (count * batches if self.n_labelled is None else max(1, self.n_labelled))


class _MStep(Optimizer):
    """The M step as an optimizer, because Lightning counts a fit's steps by its optimizers."""

    def __init__(self, hmm: HMM) -> None:
        super().__init__([{"params": list(hmm.parameters())}], {"lr": 0.0})

    def step(self, closure: Any = None) -> Any:
        return closure()


class BaumWelchModule(_Base):
    """Trains an HMM by EM on data that need not fit in memory: one step for each epoch.

    It takes the batches of `HMMModule`, and logs the same. Statistics add up over processes.

    Args:
        hmm: the model. For a part without a closed form, an epoch's data is kept in memory.
        use_labels: whether only the paths that agree with the labels count.
        unlabelled_weight: of the steps without a label, in the emission's statistics.
        scale: of the log emissions in decoding.

    Examples:
        >>> import lightning as L
        >>> x = torch.randn(4, 50, 1) + 6 * (torch.arange(50) > 24)[:, None]
        >>> hmm = HMM(2).fit(x[:1], max_iter=0)
        >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
        >>> trainer = L.Trainer(max_epochs=3, enable_model_summary=False, **quiet)
        >>> trainer.fit(BaumWelchModule(hmm), torch.utils.data.DataLoader(x, batch_size=2))
        >>> hmm.emission.means.flatten().round().abs().sort().values.tolist()
        [0.0, 6.0]
    """

    def __init__(
        self,
        hmm: HMM,
        use_labels: bool = True,
        unlabelled_weight: float = 1.0,
        *,
        scale: float = 1.0,
    ) -> None:
        super().__init__(hmm, LikelihoodLoss(), scale)
        require_range("unlabelled_weight", unlabelled_weight, 0, 1)
        self.use_labels, self.unlabelled_weight = use_labels, unlabelled_weight
        self.automatic_optimization = False
        self._sums = Statistics()
        require_em_updates(cast(nn.Module, hmm.emission))

    def _constructor_arguments(self) -> dict[str, Any]:
        names = ("hmm", "use_labels", "unlabelled_weight", "scale")
        return {name: getattr(self, name) for name in names}

    def configure_optimizers(self) -> Optimizer:
        return _MStep(self.hmm)

    def on_train_epoch_start(self) -> None:
        self._sums = Statistics()

    def training_step(self, batch: Any, batch_idx: int = 0, *, batch_index: int = 0) -> None:
        batch_idx = batch_idx or batch_index
        data, statistics = with_deferred_checks(partial(self._e_step, batch))
        self._sums = accumulate(self._sums, statistics)
        present = (~data.steps.isnan().all(1)).sum()
        self._add("train_loss", -statistics["log_likelihood"], present, batch_idx)
        # The update comes with the last batch, so that validation sees the new model.
        if self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches:
            # A gradient scaler would refuse a step without gradients.
            scales = getattr(self.trainer.precision_plugin, "scaler", None) is not None
            optimizer: Any = self.optimizers(use_pl_optimizer=not scales)
            optimizer.step(self._m_step)

    def _e_step(self, batch: Any) -> tuple[Sequences, Statistics]:
        x, labels, lengths = _unpack(batch)
        data = self.hmm.sequences(x, lengths, labels if self.use_labels else None)
        return data, self.hmm.e_step(data, unlabelled_weight=self.unlabelled_weight)

    def _m_step(self) -> None:
        self.hmm.m_step({name: self._total(value) for name, value in sorted(self._sums.items())})

    def _total(self, value: Any) -> Any:
        """Add a statistic up over the processes: a tensor by sum, and a list by concatenation."""
        if isinstance(value, Tensor):
            return self.trainer.strategy.reduce(value.contiguous().clone(), reduce_op="sum")
        if self.trainer.world_size == 1:
            return value
        lists: list[Any] = [None] * self.trainer.world_size
        torch.distributed.all_gather_object(
            lists, [[part.cpu() for part in batch] for batch in value]
        )
        return [[part.to(self.device) for part in batch] for batches in lists for batch in batches]
