"""Files that a release wrote must open, and answer the same, in every later one.

Never write the files in `formats` again. A new format version gets a new folder beside them.
"""

import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from harhmm import HMM, InputError, Recognizer, read_recording
from harhmm._config.settings import from_preset, presets, settings
from harhmm.features import FeatureSettings, extractor_with, training_corpus
from harhmm.models import emission_of
from harhmm.recipes import Recipe
from harhmm.recognizer import train_pipeline
from harhmm.storage import differing_keys
from harhmm.training._runner import Runner

V1 = Path(__file__).parent / "formats" / "v1"
V2, V3 = V1.with_name("v2"), V1.with_name("v3")
EXPECTED, EXPECTED_V2, EXPECTED_V3 = (pd.read_csv(v / "expected.csv") for v in (V1, V2, V3))


def assert_expected(answers, name, table=EXPECTED):
    expected = table[table["file"] == name].drop(columns="file").reset_index(drop=True)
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
    assert settings(Recipe, "model", asdict(recipe)) == recipe
    assert settings(Recipe, "model", {"mmie": {"epochs": "3"}}).mmie.epochs == 3
    with pytest.raises(InputError, match=r"model\.mmie\.epochs"):
        settings(Recipe, "model", {"mmie": {"epochs": 0.5}})


def test_a_stream_of_version_1():
    stream = Recognizer.load(V1 / "hmm_mmie.safetensors").stream(resume=V1 / "stream.state")
    recording = read_recording(V1 / "recording.csv")
    answers = [stream.push(recording.samples[300:], recording.times[300:]), stream.flush()]
    assert_expected(pd.concat(answers, ignore_index=True), "stream")


def train(folder):
    """The run that `mmie.ckpt` was taken from, after two of its four epochs."""
    recording = read_recording(V1 / "recording.csv")
    labelled = replace(recording, labels=(recording.times // 14).astype(int), activities=("a", "b"))
    extractor = extractor_with(FeatureSettings("basic", 2.0))
    corpus = training_corpus([labelled], extractor, cached=True)
    changes = {"validation": 0, "em": {"epochs": 0}, "mmie": {"epochs": 4, "boost": 3.0}}
    recipe = from_preset(Recipe, "model", "hmm_mmie", changes)
    return train_pipeline(extractor, corpus, recipe, 0, Runner(folder=folder))


def test_a_run_resumes_from_a_checkpoint_of_version_1(tmp_path, monkeypatch):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(V1 / "mmie.ckpt", tmp_path / "checkpoints")
    starts, run_stage = [], Runner._fit

    def noting_the_start(runner, fit, name, epochs, callbacks, saved):
        starts.extend([callbacks[0].epochs_done] * (name == "mmie"))
        run_stage(runner, fit, name, epochs, callbacks, saved)

    monkeypatch.setattr(Runner, "_fit", noting_the_start)
    resumed, whole = (emission_of(train(folder)[0].hmm).means for folder in (tmp_path, None))
    assert starts == [2, 0]
    torch.testing.assert_close(resumed, whole, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["fused", "community"])
def test_adapted_models_of_version_2(name, tmp_path):
    """Both have a network, class weights and durations; one backs off, one drops an activity."""
    recognizer = Recognizer.load(V2 / f"{name}.safetensors")
    recognizer.save(tmp_path / "again")
    for model in (recognizer, Recognizer.load(tmp_path / "again")):
        assert type(model.hmm) is HMM
        assert_expected(model.predict(V1 / "recording.csv", windows=True), name, EXPECTED_V2)


def test_a_stream_of_a_version_2_model_resumes_even_after_that_is_saved_again(tmp_path):
    recognizer, recording = (
        Recognizer.load(V2 / "fused.safetensors"),
        read_recording(V1 / "recording.csv"),
    )
    recognizer.save(tmp_path / "again")
    for model in (recognizer, Recognizer.load(tmp_path / "again")):
        stream = model.stream(resume=V2 / "stream.state")
        answers = [stream.push(recording.samples[300:], recording.times[300:]), stream.flush()]
        assert_expected(pd.concat(answers, ignore_index=True), "stream", EXPECTED_V2)
    recognizer.model.emission.offsets.data += 1
    with pytest.raises(InputError, match="another model"):
        recognizer.stream(resume=V2 / "stream.state")


def train_with_validation(folder, **trainer):
    """The run that the folders `checkpoints` were taken from."""
    recording = read_recording(V1 / "recording.csv")
    labels = (recording.times // 3.5 % 2).astype(int)
    extractor = extractor_with(FeatureSettings("basic", 0.4))
    labelled = replace(recording, labels=labels, activities=("a", "b"))
    corpus = training_corpus([labelled], extractor, cached=True)
    network = {"hidden": 8, "mmie_learning_rate": 0.01}
    changes = {"refit": False, "mmie": {"epochs": 2}, "network": network}
    recipe = from_preset(Recipe, "model", "hmm_mmie", changes)
    return train_pipeline(extractor, corpus, recipe, 0, Runner(trainer, folder))


def test_finished_stages_of_version_1_are_taken_over_with_their_network(tmp_path):
    shutil.copytree(V2 / "checkpoints", tmp_path / "checkpoints")
    pipeline, log = train_with_validation(tmp_path)
    for name, history in json.loads((V2 / "stages.json").read_text()).items():
        assert log["stages"][name] == history
    best = torch.load(V2 / "checkpoints" / "validation_joint.ckpt")["progress"]["best_model"]
    weight = pipeline.hmm.emission["network"].emission.classifier.layers[1].weight
    assert torch.equal(weight, best["second_opinion.network.layers.1.weight"])


def test_a_model_of_version_3_and_its_hmm_of_version_2():
    recognizer = Recognizer.load(V3 / "fused.safetensors")
    assert_expected(recognizer.predict(V1 / "recording.csv", windows=True), "fused", EXPECTED_V3)
    features = recognizer.features(read_recording(V1 / "recording.csv")).features
    hmm = HMM.load(V1.with_name("hmm_v2") / "hmm.safetensors")
    assert hmm.score(features) == pytest.approx(-5.302, abs=1e-2)


@pytest.mark.filterwarnings("ignore:.*other callbacks")
def test_a_checkpoint_of_version_2_opens_and_resumes(tmp_path):
    """It is from the network's third epoch."""
    file = V3 / "validation_network.ckpt"
    answers = Recognizer.load(file).predict(V1 / "recording.csv", windows=True)
    assert_expected(answers, "checkpoint", EXPECTED_V3)
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(file, tmp_path / "checkpoints")
    history = train_with_validation(tmp_path)[1]["stages"]["validation_network"]
    assert history[:3] == torch.load(file)["harhmm"]["progress"]["history"]
    assert [row["epoch"] for row in history] == [1, 2, 3, 4, 5, 6, 7]


def test_files_with_an_encoder_and_with_a_regression():
    recognizer, recording = (
        Recognizer.load(V3 / "encoder.safetensors"),
        read_recording(V1 / "recording.csv"),
    )
    stream = recognizer.stream(resume=V3 / "encoder.state")
    answers = [stream.push(recording.samples[300:], recording.times[300:]), stream.flush()]
    assert_expected(pd.concat(answers, ignore_index=True), "encoder", EXPECTED_V3)
    hmm = HMM.load(V1.with_name("hmm_v2") / "regression.safetensors")
    assert hmm.score(np.abs(recording.samples[:50, [0, 1, 2, 0]])) == pytest.approx(
        72.190, abs=1e-2
    )


def test_a_former_default_matches_only_in_an_older_checkpoint():
    key = "model.network.cross_entropy"
    older = {key: "0.1"}
    newer = older | {"model.network.wearer_shift": "0.7"}
    for value, to_older, to_newer in (("0.1", 0, 0), ("0.5", 0, 1), ("0.9", 1, 1)):
        assert len(differing_keys(older, newer | {key: value})) == to_older
        assert len(differing_keys(newer, newer | {key: value})) == to_newer
    assert differing_keys(older, newer | {"model.network.wearer_shift": "5.0"})


@pytest.mark.parametrize(
    ("file", "names"),
    [
        ("v1/hmm_mmie.safetensors", ["emission"]),
        ("v2/fused.safetensors", ["emission", "network", "bias"]),
        ("v3/fused.safetensors", ["emission", "network", "bias"]),
        ("v3/encoder.safetensors", ["emission", "head"]),
        ("v3/validation_network.ckpt", ["emission", "network"]),
        ("v4/named.safetensors", ["emission", "linear", "network", "bias"]),
        ("v4/linear.ckpt", ["emission", "linear", "network", "bias"]),
    ],
)
def test_the_members_of_each_version_have_their_names(file, names):
    assert Recognizer.load(V1.parent / file).hmm.emission.names == names


def test_a_model_of_version_4_and_its_hmm_of_version_3():
    folder = V1.with_name("v4")
    recognizer, expected = (
        Recognizer.load(folder / "named.safetensors"),
        pd.read_csv(folder / "expected.csv"),
    )
    assert_expected(recognizer.predict(V1 / "recording.csv", windows=True), "named", expected)
    features = recognizer.features(read_recording(V1 / "recording.csv")).features
    hmm = HMM.load(V1.with_name("hmm_v3") / "hmm.safetensors")
    assert hmm.emission.names == recognizer.hmm.emission.names
    assert hmm.score(features) == pytest.approx(recognizer.hmm.score(features))


def test_what_release_3_has_pickled():
    saved = torch.load(V1.with_name("pickles_v3") / "objects.pt", weights_only=False)
    for name, hmm in saved["models"].items():
        assert hmm.score(saved["x"]) == pytest.approx(saved["scores"][name], rel=1e-5)
    assert saved["models"]["lags"].emission.fit_state() == "fitted"
    assert saved["blank"].emission.fit_state() == "blank"
    recognizer = saved["recognizer"]
    assert recognizer.hmm.emission.names == ["emission", "network", "bias"]
    assert_expected(recognizer.predict(V1 / "recording.csv", windows=True), "fused", EXPECTED_V3)
