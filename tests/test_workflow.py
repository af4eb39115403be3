"""What users of Lightning and Hydra expect of `train.py`: parts, groups, folders and trackers."""

import json
from dataclasses import asdict
from pathlib import Path

import hydra
import pandas as pd
import pytest
import torch
import user_parts
import yaml

from harhmm import InputError, Recognizer, experiments
from harhmm._config.settings import CONF
from harhmm.experiments._config import Config

pytestmark = pytest.mark.usefixtures("no_pictures")
WITNESS = "callbacks.witness._target_=user_parts.Witness"
MMIE = "model=hmm_paper", "model.em.epochs=1", "model.mmie.epochs=2"


@pytest.fixture
def train(harhmm, folder, tmp_path, monkeypatch):
    """Train quickly in an empty folder; returns all that was printed."""
    monkeypatch.chdir(tmp_path)
    Path("files").symlink_to(folder)
    user_parts.seen.clear()

    def run(*overrides, out="run", code=0):
        small = "data=table", "data.path=files", "features=basic"
        result = harhmm("train", *small, *overrides, f"out={out}")
        assert result[0] == code, result[2]
        return result[1] + result[2]

    return run


def read(file):
    return json.loads(Path(file).read_text())


def files(folder):
    found = (f.relative_to(folder) for f in Path(folder).rglob("*") if f.is_file())
    return {str(file) for file in found if file.parts[0] != "earlier"}


def test_the_schema_is_the_dataclasses():
    assert yaml.safe_load((CONF / "schema.yaml").read_text()) == asdict(Config())


def test_new_keys_need_no_plus_and_take_one():
    keys = "model.optimizer.lr=1", "callbacks.mine._target_=a.B", "model.em.epochs=2", "debug=fdr"
    plain, *others = (
        experiments.compose([*(plus + key for key in keys), "out=run"]) for plus in ("", "+", "++")
    )
    assert (others, plain.model.optimizer) == ([plain, plain], {"lr": 1})


def test_every_part_comes_from_the_config(train):
    overrides = [
        "optimizer._target_=torch.optim.SGD",
        "optimizer.lr=0.02",
        "optimizer.momentum=0.9",
        "scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:1,gamma:0.5}",
        "objective._target_=user_parts.Mixed",
        "objective.first={_target_:harhmm.objectives.MMIELoss,boost:0.25}",
        "transitions._target_=user_parts.Sticky",
        "transitions.stay=0.9",
    ]
    train(*MMIE, "model.validation=0", WITNESS, *(f"model.{o}" for o in overrides))
    module, optimizer, schedulers, _ = user_parts.seen[-1]
    settings = optimizer.param_groups[0]
    assert (type(optimizer), settings["momentum"], settings["lr"]) == (torch.optim.SGD, 0.9, 0.005)
    assert (schedulers, module.objective.first.boost) == (["StepLR"], 0.25)
    stays = Recognizer.load("run", [user_parts.Sticky]).transition.to_numpy().diagonal()
    assert stays == pytest.approx(0.9)


def test_a_new_target_drops_the_old_options(train):
    monitor = "callbacks.early_stopping._target_=user_parts.Witness"
    train(*MMIE, "callbacks=early_stopping", monitor)
    assert yaml.safe_load(Path("run/config.yaml").read_text())["callbacks"] == {
        "early_stopping": {"_target_": "user_parts.Witness"}
    }


def test_what_early_stopping_decides_holds_for_the_second_pass(train):
    stop = "callbacks.early_stopping.min_delta=100", "callbacks.early_stopping.patience=1"
    train("model=hmm_mle", "model.em.epochs=9", "callbacks=early_stopping", *stop, WITNESS)
    assert [epochs for *_, epochs in user_parts.seen] == [2, 2]


def test_the_presets_of_callbacks(train):
    names = "model_checkpoint,learning_rate_monitor,model_summary,rich_progress_bar"
    assert "Trainable params" in train(*MMIE, f"callbacks=[{names}]")
    best = sorted(Path("run/checkpoints").glob("*/*.ckpt"))
    assert [file.parent.name for file in best] == ["validation_em", "validation_mmie"]
    assert len(Recognizer.load(best[0]).activities) == 4
    assert "lr-Adam" in pd.read_csv("run/logs/validation_mmie/metrics.csv")


@pytest.mark.parametrize(
    ("overrides", "note"),
    [
        ("model.mmie.learning_rate=0.5", "model.mmie.learning_rate has no effect"),
        ("model.network.dropout=0.1", "model.network.dropout has no effect"),
        ("protocol.folds=3", "protocol.folds has no effect; it is for kfold"),
        ("features.pace=0.2", "features.pace has no effect"),
        ("trainer.gradient_clip_val=1", "trainer.gradient_clip_val has no effect"),
        ("trainer.max_epochs=100", "trainer.max_epochs has no effect"),
        ("trainer.limit_test_batches=1", "trainer.limit_test_batches has no effect"),
    ],
)
def test_a_key_without_effect_gets_a_note(train, overrides, note):
    """It comes before the data is read, so this run needs none."""
    assert f"note: {note}" in train("model=hmm_mle", "data.path=absent", overrides, code=1)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model=hmm_mle model.optimizer._target_=torch.optim.SGD", "no stage trains by gradient"),
        ("model.optimizer.momentum=0.9", "unknown key of model.optimizer 'momentum'"),
        ("model.scheduler.step_size=5", "model.scheduler needs a _target_"),
        ("model.scheduler._target_=torch.optim.lr_scheduler.StepLR", "step_size"),
        ("model.objective._target_=no.Such", "cannot import no.Such"),
        ("callbacks.mine.patience=3", "callbacks.mine needs a _target_"),
        ("callbacks=early_stopping callbacks.early_stopping.mode=up", "refused its options"),
        ("callbacks=early_stopping callbacks.early_stopping.monitor=val/acc", "monitor one of"),
        ("logger=neptune", "unknown logger 'neptune'; choose from csv, mlflow"),
        ("logger.mine._target_=torch.nn.ReLU", "must be a Lightning logger"),
        ("model.objective._target_=torch.nn.CrossEntropyLoss", "(hmm, x, labels, lengths)"),
        ("model.stages=[{epochs:1.5}]", "must be whole numbers"),
        ("trainer.max_epochs=0", "would train nothing"),
    ],
)
def test_what_cannot_take_effect_is_refused_in_one_line(train, overrides, message):
    last = train("model=hmm_paper", "model.em.epochs=1", *overrides.split(), code=1).splitlines()[
        -1
    ]
    assert last.startswith("error: ")
    assert message in last


@pytest.mark.parametrize("name", ["default", "limit", "overfit", "profiler"])
def test_the_presets_for_debugging(train, name):
    assert "no effect" not in train("model=hmm_paper", "model.mmie.epochs=3", f"debug={name}")
    assert Path("run/profiles").exists() == (name == "profiler")


def test_a_fast_dev_run_writes_nothing(train):
    assert "nothing was written" in train("debug=fdr", "protocol=loso", WITNESS)
    assert (Path("run").exists(), {epochs for *_, epochs in user_parts.seen}) == (False, {1})


def test_a_run_is_repeated_from_its_config_in_any_folder(train, harhmm, monkeypatch):
    train(*MMIE, "hydra.job.chdir=true")
    about = read("run/run.json")
    assert (about["versions"]["torch"], about["command"][-1]) == (torch.__version__, "out=run")
    monkeypatch.chdir("run/logs")
    code, _, errors = harhmm("train", "--config-path", "..", "--config-name", "config", "out=again")
    assert (code, "no effect" in errors) == (0, False)
    assert Path("again/model.safetensors").read_bytes() == Path("../model.safetensors").read_bytes()
    assert files("again") == {f for f in files("..") if not f.startswith("logs/again")}


def test_a_folder_never_mixes_runs_and_loses_nothing(train):
    train(*MMIE)
    Path("run/notes.txt").write_text("mine")
    before = {name: Path("run", name).read_bytes() for name in files("run") - {"notes.txt"}}
    later = "model=hmm_mle", "protocol=kfold", "protocol.folds=2"
    assert "an earlier run were moved to" in train(*later)
    train(*later, out="fresh")
    assert files("run") == files("fresh") | {"notes.txt"}
    assert before == {name: Path("run/earlier/1", name).read_bytes() for name in before}


def test_an_interrupted_run_says_so_and_offers_no_earlier_scores(train):
    train("model=lda")
    text = train("model=hmm_mle", "callbacks.stop._target_=user_parts.Interrupt", code=130)
    assert "error: interrupted; finished epochs are saved" in text
    assert not files("run") & {"metrics.json", "model.safetensors", "report.html"}


def test_a_tracker_gets_the_settings_each_curve_and_the_scores(train):
    for _ in range(2):  # the second run takes all stages from checkpoints
        user_parts.seen.clear()
        train(
            *MMIE, "protocol=kfold", "protocol.folds=2", "logger.mine._target_=user_parts.Tracker"
        )
        (_, settings), *points = user_parts.seen
        curves = {(name, step): value for name, step, value in points}
        assert settings["model"]["mmie"]["epochs"] == 2
        assert curves == {(name, step): value for name, step, value in reversed(points)}
        assert [s for name, s in curves if name == "fold_1/validation_mmie/train_loss"] == [1, 2]
        for name in ("time_error", "validation_error"):
            assert curves[name, 0] == pytest.approx(read("run/metrics.json")[name])


@pytest.mark.slow
def test_the_command_lines_logger_beats_a_files(train):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/boards.yaml").write_text("# @package _global_\nlogger: tensorboard\n")
    given = "--config-dir", "mine", "experiment=boards", "model=hmm_mle"
    train(*given), train(*given, "logger=none", out="silent")
    train(*given, "logger=[csv,tensorboard]", out="both")
    assert list(Path("run/logs/em").glob("events.*"))
    assert not Path("silent/logs").exists()
    assert len(list(Path("both/logs/em").glob("[em]*"))) == 2


@pytest.mark.slow
def test_mlflow_on_a_local_folder(train, monkeypatch):
    from mlflow import MlflowClient

    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)  # any earlier MLflow run sets it
    train("-m", *MMIE, "seed=0,1", "logger=mlflow", "logger.mlflow.experiment_name=mine")
    client = MlflowClient("file:mlruns")
    runs = client.search_runs([client.get_experiment_by_name("mine").experiment_id])
    assert sorted(run.data.params["seed"] for run in runs) == ["0", "1"]
    for run in runs:
        stored = read(f"{run.info.run_name}/metrics.json")
        assert (run.info.status, run.data.metrics["arer"]) == ("FINISHED", stored["arer"])
        curve = client.get_metric_history(run.info.run_id, "validation_mmie/validation_loss")
        assert [point.step for point in curve] == [0, 1, 2]


@pytest.mark.slow
def test_weights_and_biases_offline(train, monkeypatch, tmp_path):
    import wandb

    for name in ("CONFIG_DIR", "CACHE_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path / "home"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    train("-m", "model=hmm_mle", "seed=0,1", "logger=wandb", "logger.wandb.offline=true")
    wandb.teardown()
    for job in "01":
        (record,) = Path("run", job).glob("wandb/offline-run-*/*.wandb")
        for text in (b"validation_em/train_loss", b"time_error", b"windows_per_state"):
            assert text in record.read_bytes()


def test_a_composed_config_runs_in_python(folder, tmp_path):
    overrides = ["model=hmm_mle", "model.em.epochs=2", "data=table", f"data.path={folder}"]
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        plain = hydra.compose("config", [*overrides, f"out={tmp_path}"])
    assert experiments.compose([*overrides, f"out={tmp_path}"]) == plain
    assert experiments.run(plain) == read(tmp_path / "metrics.json")
    with pytest.raises(InputError, match="unknown model 'best'"):
        experiments.compose(["model=best"])


@pytest.mark.parametrize(
    "scheduler",
    [
        "OneCycleLR,max_lr:0.5",
        "ReduceLROnPlateau,monitor:validation_error,patience:0,mode:max,threshold:9",
        "SequentialLR,milestones:[1],schedulers:[{_target_:SCHEDULERS.ConstantLR},"
        "{_target_:SCHEDULERS.ExponentialLR,gamma:0.5,_partial_:true}]",
    ],
    ids=["cycle", "plateau", "sequence"],
)
def test_the_second_pass_follows_the_learning_rates_of_the_first(train, scheduler):
    spec = f"{{_target_:SCHEDULERS.{scheduler}}}".replace("SCHEDULERS", "torch.optim.lr_scheduler")
    stop = "callbacks.stop={_target_:user_parts.StopAfter,epochs:4}"
    stage = "model.stages=[{name:fine,epochs:9}]"
    train("model=hmm_mle", stage, f"model.scheduler={spec}", stop)
    first, second = (
        torch.load(f"run/checkpoints/{name}.ckpt")["harhmm"]["progress"]["rates"]
        for name in ("validation_fine", "fine")
    )
    assert (len(first), len(set(first)) > 1) == (4, True)
    assert second == pytest.approx(first)


def test_a_stage_without_a_validated_epoch_is_not_dropped(train):
    assert "no epoch was validated" in train(*MMIE, "trainer.check_val_every_n_epoch=5")
    assert read("run/training.json")["holdout"]["chosen"]["MMIE of the emission"] == "2 epochs"


def test_a_stored_config_takes_groups(train, harhmm, folder):
    train("model=hmm_mle")
    again = "train", "--config-path", "run", "--config-name", "config", "out=again"
    printed = harhmm(*again, "logger=none", "callbacks=early_stopping")[1]
    assert f"hmm_mle on {folder.name}" in printed
    assert not Path("again/logs").exists()
    assert "takes no other model" in harhmm(*again, "model=lda")[2]
