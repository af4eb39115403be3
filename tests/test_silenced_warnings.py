"""Each warning of a library that harhmm silences, with a test that it is harmless.

A test lifts the silence, provokes the warning, and shows that what it warns of does not happen.
"""

import re
import shutil
import warnings
import zipfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
import user_parts
from lightning.pytorch.callbacks import ModelCheckpoint
from synthetic import frame, tiny, wearer
from torch.testing import assert_close

import harhmm
from harhmm._errors import prefix_messages
from harhmm._parts.kmeans import kmeans
from harhmm.emissions import Examples, Logistic
from harhmm.training import _arguments, quiet

pytestmark = pytest.mark.usefixtures("no_pictures")
# The start of each pattern that `quiet` silences, and its test.
OF_LIGHTNING = {
    "Found": "test_modes.py::test_every_layer_that_a_stage_trains_is_in_training_mode",
    "The '.*_dataloader'": "test_an_epoch_has_each_window_once_without_workers",
    "Your `IterableDataset`": "test_an_epoch_has_each_window_once_without_workers",
    "`isinstance": "test_an_epoch_has_each_window_once_without_workers",
    "The number of training batches": "test_a_resumed_run_has_the_same_log_and_model",
    "Experiment logs": "test_a_resumed_run_has_the_same_log_and_model",
    "It is recommended": "test_cluster.py::test_two_nodes_give_one_processs_model",
    "GPU available": "test_a_gpu_or_slurm_that_was_not_asked_for_changes_nothing",
    "The `srun`": "test_a_gpu_or_slurm_that_was_not_asked_for_changes_nothing",
    "Checkpoint directory": "test_stages_that_share_a_folder_of_checkpoints_lose_none",
}
# Each file that silences anything, and its test. None is for repeats of harhmm's own warnings.
SILENCING_FILES = {
    "training/_arguments.py": "test_any_other_warning_of_lightning_is_heard",
    "_parts/kmeans.py": "test_too_few_distinct_points_give_fewer_clusters",
    "emissions/_classifiers.py": "test_a_logistic_regression_that_stops_early_is_as_good",
    "data/_reader/tables/source.py": "test_a_workbook_without_styles_has_the_same_cells",
    "recognizer/_export.py": "test_export.py::test_a_file_with_other_answers_is_not_written",
    "experiments/_data.py": None,
    "data/_reader/pipeline.py": None,
    "data/_reader/discover.py": None,
    "data/_reading.py": None,
}


def test_each_silence_has_its_test():
    assert len(_arguments.SILENCED) == len(OF_LIGHTNING)
    assert all(pattern.startswith(tuple(OF_LIGHTNING)) for pattern in _arguments.SILENCED)
    package, ignoring = Path(harhmm.__file__).parent, r'warnings\.\w+\((action=)?"ignore"'
    files = (file for file in package.rglob("*.py") if re.search(ignoring, file.read_text("utf-8")))
    assert {file.relative_to(package).as_posix() for file in files} == set(SILENCING_FILES)
    for test in filter(None, [*OF_LIGHTNING.values(), *SILENCING_FILES.values()]):
        file, _, name = test.rpartition("::")
        assert f"def {name}(" in Path(__file__).with_name(file or Path(__file__).name).read_text()


@contextmanager
def provoking(*messages):
    """Let every warning through, and require these."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with mock.patch("warnings.filterwarnings"):
            yield
    heard = "\n".join(str(warning.message) for warning in caught)
    assert [message for message in messages if message not in heard] == []


def test_any_other_warning_of_lightning_is_heard(wearers):
    with pytest.warns(UserWarning, match="`max_epochs` was not set"), quiet():
        L.pytorch.loops.utilities._parse_loop_limits(None, -1, None, None, mock.Mock(callbacks=[]))
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", DeprecationWarning)  # as Python does by itself
        tiny(wearers, "hmm_conv", validation=0.2)


def test_the_reader_passes_on_a_warning_of_any_category():
    with pytest.warns(FutureWarning, match=r"a\.csv: soon"), prefix_messages("a.csv"):
        warnings.warn("soon", FutureWarning, stacklevel=1)


def test_an_epoch_has_each_window_once_without_workers(wearers):
    seen = []

    def note(trainer, module, batch, index):
        seen.append((int((batch[1] >= 0).sum()), trainer.num_training_batches))

    trainer = {"callbacks": [L.pytorch.callbacks.LambdaCallback(on_train_batch_start=note)]}
    cores = "lightning.pytorch.trainer.connectors.data_connector.suggested_max_num_workers"
    with mock.patch(cores, return_value=8), provoking("many workers", "has `__len__`"):
        trained = tiny(wearers, "hmm_mle", batch_windows=40, trainer=trainer)
    counts, planned = zip(*seen, strict=True)
    assert sum(counts) == sum(len(trained.features(recording)) for recording in wearers)
    assert set(planned) == {len(seen)}


def test_a_resumed_run_has_the_same_log_and_model(harhmm, folder, tmp_path, monkeypatch):
    job = "train", "model=hmm_mle", "features=basic", "data=table", f"data.path={folder}"
    job += "model.refit=false", "model.batch_windows=40"
    job += ("callbacks.stop._target_=user_parts.Interrupt",)
    whole, resumed = tmp_path / "whole", tmp_path / "resumed"
    assert harhmm(*job, f"out={resumed}")[0] == 130
    monkeypatch.delattr(user_parts.Interrupt, "on_train_epoch_start")
    assert "note:" not in harhmm(*job, f"out={whole}")[2]
    monkeypatch.setattr(_arguments, "SILENCED", ())
    with warnings.catch_warnings(action="always"):
        notes = harhmm(*job, f"out={resumed}")[2]
    for message in ("smaller than the logging interval", "Experiment logs"):
        assert message in notes
    files = (out / "logs" / "validation_em" / "metrics.csv" for out in (resumed, whole))
    logs = [pd.read_csv(file).groupby("step").first().filter(regex="loss|error") for file in files]
    pd.testing.assert_frame_equal(*logs, check_like=True)
    assert logs[0]["train_loss"].count() == 3
    assert len({(out / "model.safetensors").read_bytes() for out in (resumed, whole)}) == 1


def test_a_gpu_or_slurm_that_was_not_asked_for_changes_nothing(wearers, monkeypatch):
    plain, which = tiny(wearers, "hmm_mle"), shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: name if name == "srun" else which(name))
    monkeypatch.setattr(L.pytorch.accelerators.CUDAAccelerator, "is_available", lambda *_: True)
    with provoking("GPU available but not used", "The `srun` command"):
        trained = tiny(wearers, "hmm_mle", trainer={"accelerator": "cpu"})
    assert_close(trained.hmm.state_dict(), plain.hmm.state_dict(), rtol=0, atol=0)


def test_stages_that_share_a_folder_of_checkpoints_lose_none(wearers, tmp_path):
    with provoking("Checkpoint directory"):
        tiny(wearers, "hmm_paper", trainer={"callbacks": [ModelCheckpoint(tmp_path)]})
    assert len(list(tmp_path.glob("*.ckpt"))) == 2


def test_too_few_distinct_points_give_fewer_clusters():
    points = torch.tensor([[0.0], [5.0]]).repeat(9, 1)
    with provoking("Number of distinct clusters"):
        centres, members = kmeans(points, 4, seed=0)
    assert len(centres) == 2
    assert_close(centres[members], points)


def test_a_logistic_regression_that_stops_early_is_as_good():
    from sklearn.linear_model import LogisticRegression

    random, labels = np.random.default_rng(0), np.arange(600) % 4
    x = (random.normal(size=(600, 30)) + np.eye(30)[labels]) * np.geomspace(1, 60, 30)
    with provoking("lbfgs failed to converge"):
        (ours := Logistic(4, 30).double()).initialize(Examples(*map(torch.tensor, (x, labels))))
    exact = LogisticRegression(C=ours.c, solver="newton-cg", tol=1e-9).fit(x, labels)
    probabilities = ours(torch.tensor(x)).exp().detach()
    np.testing.assert_allclose(probabilities, exact.predict_proba(x), atol=0.02)


def test_a_workbook_without_styles_has_the_same_cells(tmp_path):
    plain, bare = tmp_path / "plain.xlsx", tmp_path / "bare.xlsx"
    frame(wearer(1, runs=1, seconds=2)).to_excel(plain, index=False)
    validation = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(bare, "w") as target:
        for name in source.namelist():
            content = re.sub(rb"<cellStyles.*</cellStyles>", b"", source.read(name))
            target.writestr(name, content.replace(b"</worksheet>", validation))
    with provoking("no default style", "extension is not supported"):
        recording = harhmm.read_recording(bare)
    np.testing.assert_array_equal(recording.samples, harhmm.read_recording(plain).samples)
