"""Files that a release wrote must open, and answer the same, in every later one.

Never write the files in `formats` again. A new format version gets a new folder beside them.
"""

import shutil
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd
import pytest
import torch

from harhmm import InputError, Recognizer, read_recording
from harhmm._settings import from_preset, presets, stored_settings
from harhmm.features import FeatureExtractor, FeatureSettings, training_corpus
from harhmm.training._fit import fit
from harhmm.training._recipe import Recipe
from harhmm.training._runner import Runner

V1 = Path(__file__).parent / "formats" / "v1"
EXPECTED = pd.read_csv(V1 / "expected.csv")


def assert_expected(answers, name):
    expected = EXPECTED[EXPECTED["file"] == name].drop(columns="file").reset_index(drop=True)
    pd.testing.assert_frame_equal(answers, expected, atol=2e-3, check_dtype=False)


@pytest.mark.parametrize("name", sorted(set(EXPECTED["file"]) - {"stream"}))
def test_models_of_version_1(name):
    recognizer = Recognizer.load(V1 / f"{name}.safetensors")
    assert_expected(recognizer.predict(V1 / "recording.csv", windows=True), name)


def test_a_model_of_version_2():
    folder = V1.with_name("v2")
    segments = Recognizer.load(folder / "hmm_mmie.safetensors").predict(V1 / "recording.csv")
    expected = pd.read_csv(folder / "segments.csv")
    pd.testing.assert_frame_equal(segments, expected, atol=2e-3, check_dtype=False)


@pytest.mark.parametrize("name", presets("model"))
def test_a_stored_recipe_is_read_like_any_other(name):
    recipe = replace(from_preset(Recipe, "model", name), emission={})
    assert stored_settings(Recipe, "model", asdict(recipe)) == recipe
    assert stored_settings(Recipe, "model", {"mmie": {"epochs": "3"}}).mmie.epochs == 3
    with pytest.raises(InputError, match=r"model\.mmie\.epochs"):
        stored_settings(Recipe, "model", {"mmie": {"epochs": 0.5}})


def test_a_stream_of_version_1():
    stream = Recognizer.load(V1 / "hmm_mmie.safetensors").stream(resume=V1 / "stream.state")
    recording = read_recording(V1 / "recording.csv")
    answers = [stream.push(recording.samples[300:], recording.times[300:]), stream.flush()]
    assert_expected(pd.concat(answers, ignore_index=True), "stream")


def train(folder):
    """The run that `mmie.ckpt` was taken from, after two of its four epochs."""
    recording = read_recording(V1 / "recording.csv")
    labelled = replace(recording, labels=(recording.times // 14).astype(int), activities=("a", "b"))
    extractor = FeatureExtractor._from_settings(FeatureSettings("basic", 2.0))
    corpus = training_corpus([labelled], extractor, cached=True)
    changes = {"validation": 0, "em": {"epochs": 0}, "mmie": {"epochs": 4, "boost": 3.0}}
    return fit(corpus, from_preset(Recipe, "model", "hmm_mmie", changes), 0, Runner(folder=folder))


def test_a_run_resumes_from_a_checkpoint_of_version_1(tmp_path, monkeypatch):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(V1 / "mmie.ckpt", tmp_path / "checkpoints")
    starts, run_stage = [], Runner._fit

    def noting_the_start(runner, stage, name):
        starts.append(stage.epochs_done)
        run_stage(runner, stage, name)

    monkeypatch.setattr(Runner, "_fit", noting_the_start)
    resumed, whole = (train(folder)[0].emission.means for folder in (tmp_path, None))
    assert starts == [2, 0]
    torch.testing.assert_close(resumed, whole, atol=1e-3, rtol=0)
