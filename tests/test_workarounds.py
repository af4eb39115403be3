"""What plain Lightning and Hydra get wrong within a run, with a test for each of our workarounds.

The tests assert the faults. When one fails after an upgrade, its workaround may be ready to go.
Those of launching processes are in `test_launch_workarounds.py`.
"""

import signal
import sys
import tempfile
from pathlib import Path

import hydra
import lightning as L
import pytest
import torch
import torchmetrics
from hydra.errors import ConfigCompositionException, OverrideParseException
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.demos.boring_classes import BoringModel
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.data import DataLoader, DistributedSampler

from harhmm._config.settings import CONF
from harhmm.training import quiet

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Worsening(BoringModel):
    """Its validation error is the number of steps that it has taken."""

    def validation_step(self, batch, index):
        self.log("error", float(self.global_step))


def fit(*callbacks, module=None, ckpt_path=None, **options):
    defaults = {"max_epochs": 3, "limit_train_batches": 1, "limit_val_batches": 1, "logger": False}
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    bare = {"enable_checkpointing": saves, "enable_progress_bar": False}
    with quiet():
        trainer = L.Trainer(callbacks=list(callbacks), **bare | defaults | options)
        trainer.fit(module or Worsening(), ckpt_path=ckpt_path)
    return trainer


def test_the_model_before_training_cannot_win():
    """So `EpochLog` keeps the best epoch."""
    best = ModelCheckpoint("kept", monitor="error")
    fit(best)
    assert best.best_model_score == 1


def test_a_monitor_carries_its_best_score_into_the_next_fit():
    """So the runner resets it for each stage."""
    stop = EarlyStopping("error", patience=2)
    assert [fit(stop, max_epochs=9).current_epoch for _ in range(2)] == [3, 1]


def test_a_stopped_fit_goes_on_when_it_is_resumed():
    """So a checkpoint says whether its stage has finished."""
    last = ModelCheckpoint("kept")
    stopped = fit(EarlyStopping("error", patience=1), last, max_epochs=9)
    resumed = fit(EarlyStopping("error", patience=1), ckpt_path=last.best_model_path, max_epochs=9)
    assert resumed.global_step > stopped.global_step


def test_a_checkpoint_holds_no_random_state():
    """So `SeedEachEpoch` seeds dropout."""
    last, drawn = ModelCheckpoint("kept", save_top_k=-1), []
    draw = L.pytorch.callbacks.LambdaCallback(
        on_train_epoch_start=lambda *_: drawn.append(torch.rand(1).item())
    )
    for resume in (False, True):
        torch.manual_seed(0)
        fit(draw, last, max_epochs=2, ckpt_path=(resume and min(Path("kept").iterdir())) or None)
    assert drawn[1] != drawn[2]


def test_model_checkpoint_writes_elsewhere_and_clashes_with_another(monkeypatch, tmp_path):
    """So `LastEpochCheckpoint` saves. A move between file systems is not atomic."""
    made, mkstemp = [], tempfile.mkstemp
    monkeypatch.setattr(tempfile, "mkstemp", lambda *a, **k: made.append(k) or mkstemp(*a, **k))
    fit(ModelCheckpoint("kept"), max_epochs=1)
    assert made == [{}]
    with pytest.raises(RuntimeError, match="more than one stateful callback"):
        fit(ModelCheckpoint("ours"), ModelCheckpoint("theirs"))


def test_saved_hyperparameters_break_weights_only():
    """So the modules describe their arguments as JSON."""

    class Holder(Worsening):
        def __init__(self, part):
            super().__init__()
            self.save_hyperparameters()

    fit(module=Holder(torch.nn.Linear(1, 1))).save_checkpoint("a.ckpt")
    with pytest.raises(Exception, match="Weights only load failed"):
        torch.load("a.ckpt", weights_only=True)


def test_each_fit_closes_its_logger_and_a_second_csv_logger_starts_anew():
    """So `PrefixedLogger` shields a shared logger, and `EpochLog` writes past epochs again."""

    class Tracker(Logger):
        name, version, closed = "tracker", 0, 0
        log_metrics = log_hyperparams = lambda *_, **__: None

        def finalize(self, status):
            self.closed += 1

    fit(logger=(tracker := Tracker()))
    assert tracker.closed
    for epochs in (3, 1):
        fit(logger=CSVLogger(".", "logs", "stage"), max_epochs=epochs)
    assert len(Path("logs/stage/metrics.csv").read_text().splitlines()) == 2


def test_only_rank_zero_logs(monkeypatch):
    """So the runner sets the rank, for a process that trains a fold by itself."""
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    (logger := CSVLogger(".", "logs", "stage")).log_metrics({"error": 1.0})
    logger.save()
    assert not Path("logs").exists()


def test_under_slurm_a_stray_checkpoint_is_loaded(monkeypatch):
    """So the runner hides SLURM from the `Trainer`."""
    for name, value in {"NTASKS": 1, "JOB_NAME": "job", "PROCID": 0, "LOCALID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    alone = {"plugins": [L.fabric.plugins.environments.LightningEnvironment()]}
    fit(**alone).save_checkpoint("hpc_ckpt_1.ckpt")
    assert fit(max_epochs=4, **alone).ckpt_path.endswith("hpc_ckpt_1.ckpt")


def test_an_interrupt_becomes_an_exit_and_is_then_ignored():
    """So the runner raises it again."""

    def interrupt(*_):
        raise KeyboardInterrupt

    before = signal.getsignal(signal.SIGINT)
    try:
        with pytest.raises(SystemExit):
            fit(L.pytorch.callbacks.LambdaCallback(on_train_epoch_start=interrupt))
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_distributed_sampler_repeats_items():
    """So the batches are sharded by hand: a repeat would count twice in EM and in the metrics."""
    shares = [DataLoader(range(3), sampler=DistributedSampler(range(3), 2, r)) for r in (0, 1)]
    assert sum(map(len, shares)) == 4


@pytest.mark.parametrize(
    ("override", "fault"),
    [
        ("out=runs/a=b", OverrideParseException),
        ("data.path=my (old) data", OverrideParseException),
        ("trainer.max_epochs=3", ConfigCompositionException),
        ("+model.states=3", ConfigCompositionException),
    ],
)
def test_hydra_refuses_ordinary_overrides(override, fault):
    """So `prepared` quotes paths, and adds or removes the plus."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"), pytest.raises(fault):
        hydra.compose("config", [override])


def test_hydra_hands_old_options_to_a_new_target():
    """So a job drops them."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        emission = hydra.compose("config", ["model.emission._target_=mine.Network"]).model.emission
    assert emission.covariance == "tied"


def test_hydra_refuses_a_flag_between_overrides(monkeypatch):
    """So the command line is reordered."""
    monkeypatch.setattr(sys, "argv", ["train", "+a=1", "--cfg", "job", "+b=2"])
    with pytest.raises(SystemExit, match="2"):
        hydra.main(None, version_base="1.3")(lambda config: None)()


def test_a_mean_metric_that_does_not_wait_for_the_device_drops_its_weights():
    """So the modules have a mean of their own."""
    mean = torchmetrics.MeanMetric(nan_strategy="disable")
    mean.update(torch.tensor([0.0, 1.0]), torch.tensor([9.0, 1.0]))
    assert mean.compute() == 0.5
