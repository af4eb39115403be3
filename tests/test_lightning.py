"""The LightningModules and the data module under a user's own `Trainer`, and in a notebook."""

from functools import partial

import lightning as L
import nbformat
import pytest
import torch
from nbclient import NotebookClient
from torch.utils.data import DataLoader

from harhmm import HMM, InputError
from harhmm.emissions import Gaussian
from harhmm.objectives import MAPPrior, MMIELoss
from harhmm.training import BaumWelchModule, HMMModule, RecordingDataModule
from harhmm.transitions import ActivityGraph

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture
def batch():
    torch.manual_seed(0)
    labels = torch.randint(3, (4, 30))
    return torch.randn(4, 30, 2) + labels[..., None], labels, torch.tensor([30, 30, 9, 20])


def fresh():
    return HMM(4, Gaussian(4, 2), transitions=ActivityGraph([2, 1, 1]))


@pytest.mark.parametrize("kind", [partial(HMMModule, objective=MMIELoss()), BaumWelchModule])
def test_a_module_validates_tests_predicts_and_loads(kind, batch, tmp_path):
    loader, module = DataLoader([batch], batch_size=None), kind(fresh())
    trainer = L.Trainer(max_steps=3, max_epochs=9, default_root_dir=tmp_path, **QUIET)
    trainer.fit(module, loader, [loader, loader])
    assert (trainer.global_step, trainer.current_epoch) == (3, 3)
    x, labels, lengths = batch
    answers = module.hmm.classify(x, lengths)[0]
    error = 100 * (answers != labels)[answers >= 0].float().mean().item()
    assert trainer.callback_metrics["validation_error/dataloader_idx_1"] == pytest.approx(error)
    assert trainer.validate(module, loader, verbose=False)[0]["validation_error"] == pytest.approx(
        error
    )
    assert trainer.test(module, loader, verbose=False)[0]["test_error"] == pytest.approx(error)
    loaded = type(module).load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert trainer.predict(loaded, loader)[0][0].equal(answers)


def test_the_optimizer_keeps_its_rate_and_follows_its_scheduler(batch, tmp_path):
    sgd = partial(torch.optim.SGD, lr=1e-5)
    halving = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    module = HMMModule(
        hmm := fresh(), MMIELoss(boost=2), MAPPrior(hmm), optimizer=sgd, scheduler=halving
    )
    trainer = L.Trainer(max_epochs=2, default_root_dir=tmp_path, **QUIET)
    trainer.fit(module, DataLoader([batch], batch_size=None))
    assert trainer.optimizers[0].param_groups[0]["lr"] == 1e-5 / 4
    loaded = HMMModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert (loaded.objective.boost, loaded.learning_rate) == (2, 1e-5)
    assert loaded.prior(loaded.hmm) == module.prior(hmm) > 0


def test_an_objective_of_ones_own_must_be_given_again(batch, tmp_path):
    class Mine(MMIELoss):
        pass

    trainer = L.Trainer(max_epochs=1, default_root_dir=tmp_path, **QUIET)
    trainer.fit(HMMModule(fresh(), Mine()), DataLoader([batch], batch_size=None))
    file = trainer.checkpoint_callback.best_model_path
    with pytest.raises(InputError, match="pass objective="):
        HMMModule.load_from_checkpoint(file)
    assert isinstance(HMMModule.load_from_checkpoint(file, objective=Mine()).objective, Mine)


def test_recordings_as_a_data_module(wearers):
    data = RecordingDataModule(wearers[:3], wearers[3:4], wearers[4:], features="basic")
    hmm = HMM(4, Gaussian(4, data.n_features, "tied"), transitions=ActivityGraph([1] * 4))
    trainer = L.Trainer(max_epochs=2, enable_checkpointing=False, **QUIET)
    trainer.fit(module := BaumWelchModule(hmm), data)
    assert trainer.test(module, data, verbose=False)[0]["test_error"] < 15
    assert trainer.predict(module, data)[0][0].shape == (1, 30)


_CELLS = [
    """
import os, signal, hydra, lightning, harhmm
with hydra.initialize_config_dir({conf!r}, version_base="1.3"):
    print(hydra.compose("config", ["model=hmm_mle", "model.em.epochs=5"]).model.em.epochs)
recordings = list(harhmm.datasets.watch())[:6]""",
    """_ = harhmm.Recognizer.fit(recordings, "hmm_mle", features="basic", progress=True)""",
    """
class Stop(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        os.kill(os.getpid(), signal.SIGINT)  # what the notebook's stop button sends
harhmm.Recognizer.fit(recordings, "hmm_mle", features="basic", trainer=dict(callbacks=[Stop()]))""",
]


@pytest.mark.slow
def test_in_a_real_kernel(pytestconfig):
    conf = str(pytestconfig.rootpath / "conf")
    cells = [nbformat.v4.new_code_cell(text.format(conf=conf)) for text in _CELLS]
    NotebookClient(nbformat.v4.new_notebook(cells=cells), allow_errors=True).execute()
    composed, fitted, stopped = (cell.outputs for cell in cells)
    assert [output.text for output in composed] == ["5\n"]
    assert {output.get("name", "stdout") for output in fitted} == {"stdout"}
    assert "3/3" in "".join(output.get("text", "") for output in fitted)
    assert stopped[-1].ename == "KeyboardInterrupt"


def test_validation_scores_a_batch_once(batch):
    module, calls = HMMModule(fresh(), objective=MMIELoss()), []
    module.hmm.emission.register_forward_hook(lambda *_: calls.append(1))
    L.Trainer(**QUIET).validate(module, DataLoader([batch], batch_size=None), verbose=False)
    assert len(calls) == 1
