"""No output replaces an input, a folder has one living run, and only whole files resume."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import pytest
from synthetic import frame, wearer

from harhmm import InputError, Recognizer
from harhmm.cli._arguments import parser
from harhmm.evaluation import Comparison, RunFolder
from harhmm.recipes import Recipe
from harhmm.recipes._fingerprint import fingerprint
from harhmm.storage import read_checkpoint

pytestmark = pytest.mark.usefixtures("no_pictures")
MODEL, SAMPLES, LABELS = "model.safetensors", "data/walk.csv", "data/walk_labels.csv"
REPLACING = [
    f"predict {MODEL} data --out {SAMPLES}",
    f"predict {MODEL} data --out link.csv",
    f"predict {MODEL} {SAMPLES} --out {LABELS}",
    f"predict {MODEL} data --summary {LABELS}",
    f"predict . data --out {MODEL}",
    f"predict {MODEL} data --labels scores.csv --out scores.csv",
    f"align {MODEL} data --out {SAMPLES}",
    f"adapt {MODEL} data --out {MODEL}",
    f"adapt {MODEL} scores.csv --community data --out {SAMPLES}",
    f"export {MODEL} --out {MODEL}",
    f"stream {MODEL} --state {MODEL}",
    "inspect signal.png --plot signal.png",
    "smooth scores.csv --out scores.csv",
    f"smooth scores.csv --labels {LABELS} --out {LABELS}",
    f"evaluate {MODEL} study --out study",
    "train data=table data.path=study out=study",
    f"train data=table data.path=data model.encoder={MODEL} out=.",
]


@pytest.fixture
def project(model_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(model_file, MODEL)
    for name in ("data", "study"):
        Path(name).mkdir()
    recording = wearer(7, runs=2, seconds=4)
    frame(recording, labelled=False).to_csv(SAMPLES, index=False)
    frame(recording).to_csv("study/predictions.csv", index=False)
    Path(LABELS).write_text("start,end,activity\n0,4,sit\n4,8,run\n")
    Path("scores.csv").write_text("a,b\n0.1,0.9\n")
    shutil.copy(SAMPLES, "signal.png")
    os.link(SAMPLES, "link.csv")
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_every_command_that_reads_a_users_file_is_tried():
    commands = set(parser()._subparsers._group_actions[0].choices)
    assert commands - {line.split()[0] for line in REPLACING} == {"check", "compare"}


@pytest.mark.parametrize("line", REPLACING)
def test_no_output_replaces_an_input(line, project, harhmm):
    before = contents(project)
    code, _, errors = harhmm(*line.split())
    assert code == 1
    assert "is an input too" in errors
    assert contents(project) == before


def test_an_earlier_result_among_the_recordings_may_be_written_again(project, harhmm):
    for _ in range(2):
        assert harhmm("predict", MODEL, "data", "--out", "data/answers.csv")[0] == 0


def test_an_evaluation_leaves_a_model_and_a_config_in_its_folder(project, harhmm):
    Path("config.yaml").write_text("mine: true\n")
    assert harhmm("evaluate", MODEL, "data", "--out", ".")[0] == 0
    assert all(Path(name).exists() for name in (MODEL, "config.yaml", "metrics.json"))
    assert not Path("earlier").exists()


def test_evaluations_of_other_subjects_or_options_are_compared_apart(
    model_file, folder, harhmm, tmp_path
):
    options = ["--subjects 1", "--subjects 2", "--subjects 2 --label-offset 6", "--subjects 1"]
    runs = [tmp_path / str(number) for number in range(4)]
    for run, more in zip(runs, options, strict=True):
        assert harhmm("evaluate", model_file, folder, "--out", run, *more.split())[0] == 0
    assert Comparison(runs).table["runs"].tolist() == ["0 3", "1", "2"]


@pytest.mark.parametrize(
    "line", [f"evaluate {MODEL} data --out run", "train data=table data.path=data out=run"]
)
def test_a_folder_has_one_living_run(line, project, harhmm):
    with RunFolder(Path("run")).claimed({"first": True}):
        code, _, errors = harhmm(*line.split())
        assert code == 1
        assert "another run is using this folder" in errors
    assert [file.name for file in Path("run").iterdir()] == ["run.json"]
    assert json.loads(Path("run/run.json").read_text())["first"]


def test_a_checkpoint_remembers_the_content_of_a_file_that_the_recipe_names(recognizer, tmp_path):
    recipe, found = Recipe(encoder=str(tmp_path / "start")), []
    for content in ("one", "two", "one"):
        (tmp_path / "start").write_text(content)
        found.append(fingerprint([], recipe, 0, recognizer.hmm))
    assert found[0] != found[1]
    assert found[0] == found[2]


def test_a_flipped_bit_in_any_part_of_a_checkpoint_is_refused(tmp_path):
    whole = Path(__file__).with_name("formats") / "v4" / "linear.ckpt"
    parts = zipfile.ZipFile(whole).infolist()
    for part in (parts[0], max(parts[1:], key=lambda part: part.file_size)):
        content = bytearray(whole.read_bytes())
        content[content.index(zipfile.ZipFile(whole).read(part)) + part.file_size // 2] ^= 1
        (file := tmp_path / "damaged.ckpt").write_bytes(content)
        for read in (read_checkpoint, Recognizer.load):
            with pytest.raises(InputError, match="not a whole checkpoint"):
                read(file)
