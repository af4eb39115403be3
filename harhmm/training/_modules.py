"""What Lightning trains, in `train.py` and in a notebook alike."""

from collections.abc import Callable, Iterable
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from harhmm._errors import InputError, require_range
from harhmm.emissions._base import Statistics, accumulate
from harhmm.models import HMM, _decoding
from harhmm.models._activity import Batch
from harhmm.models._calling import evaluating
from harhmm.models._fitting import require_em
from harhmm.models._learning import is_hollow
from harhmm.models._sequences import Sequences
from harhmm.objectives import LikelihoodLoss, Objective
from harhmm.training._dropout import dropout_by


class _Base(pl.LightningModule):
    """Reads batches, validates, and logs."""

    logs_itself = True  # a resumable stage writes to the loggers instead, with its own epochs

    def __init__(self, hmm: HMM, objective: nn.Module) -> None:
        super().__init__()
        if hmm.emission is None or is_hollow(hmm.emission):
            raise InputError("this HMM's emission has no parameters yet: call hmm.fit first")
        self.hmm, self.objective = hmm, objective
        names = ("train_loss", "validation_loss", "validation_error", "expected_error")
        self.means = nn.ModuleDict({name: MeanMetric(nan_strategy="disable") for name in names})

    def _keep_figures_apart(self) -> None:
        """For a process that trains by itself, while others train on other data."""
        for mean in self.means.values():
            mean.distributed_available_fn = lambda: False  # type: ignore[assignment]

    def _read(self, batch: Any) -> Sequences:
        if isinstance(batch, Batch):
            return batch.sequences()
        x, labels, lengths = (*([batch] if isinstance(batch, Tensor) else batch), None, None)[:3]
        return self.hmm._read(x, lengths, labels)

    def _total(self, batch: Any, data: Sequences) -> Tensor:
        """The loss, summed over the batch."""
        if (
            isinstance(self.objective, Objective)
            and type(self.objective).forward is Objective.forward
        ):
            return self.objective._total(self.hmm, data, getattr(batch, "draws", None))
        mean: Tensor = self.objective(self.hmm, *batch[:3])
        return mean * data.n_counted()

    def _add(self, name: str, total: Tensor, count: Tensor) -> None:
        self.means[name].update(total.detach().float() / count.clamp(min=1), count)  # type: ignore[operator]

    def _measure(self, batch: Any) -> list[str]:
        """Add a validation batch to the means, and name those."""
        data, hmm = self._read(batch), self.hmm
        if data.labels is None:
            self._add("validation_loss", self._total(batch, data), data.n_counted())
            return ["validation_loss"]
        labels, known = data.labels, data.labels >= 0
        self._add("validation_loss", self._total(batch, data), known.sum())
        scale = getattr(hmm, "emission_scale", getattr(self.objective, "scale", 1.0))
        answers, posteriors = _decoding.decode(
            scale * hmm._emit(hmm._project(data.steps), data.ragged),
            data.ragged,
            hmm.transitions(data.steps),
            hmm.transitions.membership(),
            getattr(hmm, "decoder", "posterior"),
        )
        truth = posteriors.gather(1, labels.clamp(min=0)[:, None])[:, 0]
        self._add("validation_error", 100 * (known & (answers != labels)).sum(), known.sum())
        self._add("expected_error", 100 * (known * (1 - truth)).sum(), known.sum())
        return ["validation_loss", "validation_error", "expected_error"]

    def _log(self, name: str) -> None:
        mean: Any = self.means[name]
        writes = self.logs_itself and self.logger is not None
        self.log(
            name,
            mean,
            logger=writes,
            on_step=False,
            on_epoch=True,
            metric_attribute=f"means.{name}",
        )

    def validation_step(self, batch: Any, batch_index: int = 0, loader_index: int = 0) -> None:
        for name in self._measure(batch):
            self._log(name)


class HMMModule(_Base):
    """Trains an HMM by gradient, under any Lightning `Trainer`.

    A batch is `(x, labels, lengths)`: [batch, time, feature], [batch, time] and [batch], padded.
    Each epoch logs `train_loss`; and with validation data `validation_loss`, `validation_error` in
    percent, and `expected_error`, its expectation under the posteriors, which moves smoothly.

    Args:
        hmm: the model. What is frozen with `requires_grad_(False)` stays as it is.
        objective: called as `objective(hmm, x, labels, lengths)`; by default `LikelihoodLoss`.
        prior: called as `prior(hmm)`. It is added once to the loss summed over an epoch's labelled
            steps, so it counts for less the more data there is.
        learning_rate: of the optimizer.
        optimizer: called with the parameters and `lr`.
        n_labelled: the labelled steps of an epoch; by default each batch stands for all.

    Example:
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
        learning_rate: float = 0.01,
        optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
        n_labelled: int | None = None,
    ) -> None:
        super().__init__(hmm, LikelihoodLoss() if objective is None else objective)
        require_range("learning_rate", learning_rate, 1e-12)
        self.prior, self.learning_rate, self.n_labelled = prior, learning_rate, n_labelled
        self._optimizer = optimizer

    def _trained(self) -> Iterable[nn.Parameter]:
        return (parameter for parameter in self.parameters() if parameter.requires_grad)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer(list(self._trained()), lr=self.learning_rate)

    def on_train_epoch_start(self) -> None:
        # `fit` and `load` leave a model in evaluation mode, and Lightning would keep that.
        if not self.hmm.training:
            self.train()

    def training_step(self, batch: Any, batch_index: int = 0) -> Tensor:
        data = self._read(batch)
        with dropout_by(getattr(batch, "draws", None), self.hmm):
            total = self._total(batch, data)
        exact = self.n_labelled is not None and data.labels is not None
        count = (data.labels >= 0).sum() if exact and data.labels is not None else data.n_counted()
        self._add("train_loss", total, count)
        self._log("train_loss")
        # DDP averages the processes' gradients, and expects one for every parameter.
        batches = self.trainer.num_training_batches * self.trainer.world_size
        if batches == float("inf") and self.prior is not None:
            raise InputError("a prior weighs against an epoch; give Trainer(limit_train_batches=)")
        shares = batches if batches < float("inf") else 1
        whole = total * shares + 0 * sum(p.sum() for p in self._trained())
        if self.prior is not None:
            whole = whole + self.prior(self.hmm)
        return whole / (max(1, self.n_labelled) if self.n_labelled is not None else count * shares)


class BaumWelchModule(_Base):
    """Trains an HMM by EM on data that need not fit in memory: one update for each epoch.

    It takes the batches of `HMMModule`, and logs the same. Statistics add up over processes.

    Args:
        hmm: the model. Each part needs an EM update, or must be fitted already or frozen.
        use_labels: whether only the paths that agree with the labels count.
        unlabelled_weight: of the steps without a label, in the emission's statistics.

    Example:
        >>> import lightning as L
        >>> x = torch.randn(4, 50, 1) + 6 * (torch.arange(50) > 24)[:, None]
        >>> hmm = HMM(2).fit(x[:1], max_iter=0)
        >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
        >>> trainer = L.Trainer(max_epochs=3, enable_model_summary=False, **quiet)
        >>> trainer.fit(BaumWelchModule(hmm), torch.utils.data.DataLoader(x, batch_size=2))
        >>> hmm.emission.means.flatten().round().abs().sort().values.tolist()
        [0.0, 6.0]
    """

    def __init__(self, hmm: HMM, use_labels: bool = True, unlabelled_weight: float = 1.0) -> None:
        super().__init__(hmm, LikelihoodLoss())
        require_range("unlabelled_weight", unlabelled_weight, 0, 1)
        self.use_labels, self.unlabelled_weight = use_labels, unlabelled_weight
        self.automatic_optimization = False
        self._sums = Statistics()
        self._check_parts()

    def _check_parts(self) -> None:
        if not hasattr(self.hmm, "emission_spec"):  # a recipe has later stages, and checks them all
            require_em(self.hmm)

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        self._sums = Statistics()

    def training_step(self, batch: Any, batch_index: int = 0) -> None:
        data = self._read(batch)
        data.labels = data.labels if self.use_labels else None
        with evaluating(self.hmm):
            statistics = self.hmm._statistics(data, self.unlabelled_weight)
        self._sums = accumulate(self._sums, statistics)
        present = (~data.steps.isnan().all(1)).sum()
        self._add("train_loss", -statistics["log_likelihood"], present)
        self._log("train_loss")
        if self.trainer.is_last_batch or batch_index + 1 == self.trainer.num_training_batches:
            sums = sorted(self._sums.items())  # here, so that validation sees the new model
            reduce = self.trainer.strategy.reduce
            self.hmm._update({k: reduce(v.contiguous().clone(), reduce_op="sum") for k, v in sums})
