"""Every model and adaptation on a made-up GPU, against the same run on the CPU."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from synthetic import wearer, write
from torch.utils import backend_registration

from harhmm._config.settings import presets

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.skipif(
        not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
        reason="this torch is too old to register a device from Python",
    ),
]
SMALL = ["data=table", "features=basic", "features.window_s=2", "model.piece_windows=20"]
SMALL += ["model.batch_windows=40", "trainer.max_epochs=1"]
ONE_PASS = ["model=hmm_mle", "model.validation=0", "model.em.epochs=0"]
TINY_ENCODER = ["model.encoder_training.steps=8", "model.encoder_training.crops=4"]
RUNS = {
    **{name: [f"model={name}", "model.refit=false"] for name in presets("model")},
    "hmm_mmie": ["model.windows_per_state=10", "model.network.most_steps=20", "model.durations=2"],
    "hmm_conv": ["model=hmm_conv", "model.refit=false", "model.network.hidden=0", *TINY_ENCODER],
    **{name: [*ONE_PASS, f"adapt={name}"] for name in presets("adapt") if name != "none"},
    "online": ["model=hmm_mle", "model.refit=false", "adapt=online"],
    "gradient": [*ONE_PASS, "adapt=map", "adapt.solver=gradient", "trainer.max_epochs=3"],
    "trees": ["model=tree", "adapt=community", "model.projection.method=relieff"],
}
COUNTED = ["model=hmm_conv", "model.refit=false", "model.windows_per_state=10", *TINY_ENCODER]
# Every stage needs several steps, since its first is not counted, nor the last of EM.
COUNTED += ["model.piece_windows=10", "model.batch_windows=20", "features.overlap=0.975"]
COUNTED += ["trainer=gpu", "+trainer.limit_train_batches=3"]
ON_APPLE = ("hmm_mmie",)
BY_GRADIENT = ("hmm_mmie", "hmm_conv", "hmm_paper", "hmm_neural", "ahn", "gradient")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("short")
    for number in range(1, 5):
        write(wearer(number, runs=4, seconds=16.0, rate=20.0), path / f"subject{number}.csv")
    return path


@pytest.fixture(scope="module")
def runs(folder, model_file, tmp_path_factory):
    out = tmp_path_factory.mktemp("gpu")
    write(wearer(9, runs=4), out / "new.csv")
    commands = {
        name: ["train", *SMALL, f"data.path={folder}", *own, "trainer=gpu", f"out={out / name}"]
        for name, own in RUNS.items()
    }
    given = [str(model_file), str(out / "new.csv"), "--device", "fake", "--out"]
    commands["predict"] = ["predict", *given, str(out / "segments.csv"), "--unknown"]
    commands["adapt"] = ["adapt", *given, str(out / "me.safetensors")]
    commands["counted"] = ["train", *SMALL, f"data.path={folder}", *COUNTED, f"out={out}/counted"]
    commands["check"] = ["check", "--device", "cuda"]
    commands["lda"].insert(-1, "trainer.deterministic=true")
    # The device becomes a Mac's at the first command whose output is named so.
    for name in ON_APPLE:
        commands[f"apple_{name}"] = [*commands[name][:-1], f"out={out}/apple_{name}"]
    for name in ("predict", "adapt"):
        commands[f"apple_{name}"] = [name, *given, str(out / f"apple_{name}")]
    commands["apple_predict"].insert(1, "--unknown")
    script = Path(__file__).with_name("on_a_gpu.py")
    done = subprocess.run(
        [sys.executable, script, json.dumps(list(commands.values()))],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return out, dict(zip(commands, map(json.loads, done.stdout.splitlines()), strict=True))


@pytest.mark.parametrize("name", RUNS)
def test_a_run_stays_on_the_device_and_agrees_with_the_cpu(name, runs, folder, harhmm, tmp_path):
    out, facts = runs[0], runs[1][name]
    assert facts["error"] is None, facts["error"]
    assert facts["decoded_on"] == ["fake"]
    if name in BY_GRADIENT:
        assert len(facts["waits"]) <= 1, facts["waits"]
    assert harhmm("train", *SMALL, f"data.path={folder}", *RUNS[name], f"out={tmp_path}")[0] == 0
    ours, plain = (pd.read_csv(own / "predictions.csv") for own in (out / name, tmp_path))
    pd.testing.assert_frame_equal(ours, plain, atol=0.02)


def test_a_step_of_each_stage_waits_once_and_launches_little(runs):
    facts = runs[1]["counted"]
    assert len(facts["waits"]) <= 1, facts["waits"]
    limits = {"encoder": 320, "em": 180, "mmie": 220, "network": 155, "joint": 260}
    for (stage, limit), launched in zip(limits.items(), facts["launched"], strict=True):
        assert launched <= limit, stage


def test_the_check_passes_there_with_a_recurrent_network(runs):
    assert runs[1]["check"]["error"] is None, runs[1]["check"]["error"]


def test_the_projection_is_fitted_there_and_gradient_map_logs(runs):
    assert "linalg_cholesky_ex" in runs[1]["lda"]["operations"]
    assert list((runs[0] / "gradient" / "adapted").glob("*/logs/adapt/metrics.csv"))


def test_a_macs_gpu_trains_predicts_and_adapts(runs):
    out, facts = runs
    for name in (*ON_APPLE, "predict", "adapt"):
        assert facts[f"apple_{name}"]["error"] is None, facts[f"apple_{name}"]["error"]
    for name in ON_APPLE:
        assert "addmm" in facts[f"apple_{name}"]["operations"]
        tables = (pd.read_csv(out / run / "predictions.csv") for run in (name, f"apple_{name}"))
        pd.testing.assert_frame_equal(*tables, atol=0.02)
    ours, plain = (pd.read_csv(out / name) for name in ("apple_predict", "segments.csv"))
    pd.testing.assert_frame_equal(ours, plain, atol=1e-3)


def test_commands_take_a_device(runs, model_file, harhmm, tmp_path):
    out, facts = runs
    assert (facts["predict"]["error"], facts["predict"]["decoded_on"]) == (None, ["fake"])
    assert facts["adapt"]["error"] is None
    assert "recursion" in facts["adapt"]["operations"]
    given = ["predict", model_file, out / "new.csv", "--out", tmp_path / "segments.csv"]
    assert harhmm(*given, "--unknown")[0] == 0
    tables = (pd.read_csv(own / "segments.csv") for own in (out, tmp_path))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)
    for device in ("gpu", "cuda:99", "meta"):
        code, _, errors = harhmm(*given, "--device", device)
        assert (code, errors.partition(": ")[2].startswith(f"--device {device}: ")) == (1, True)
