"""Exported models, run in ONNX Runtime against `predict` and the filter."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from synthetic import tiny, wearer
from torch import nn

from harhmm import InputError, Recognizer, read_recording
from harhmm.recognizer import _export, _onnx_graphs, _recognizer

NEW = wearer(9, quirk=0.2, runs=4, seconds=6)
CENTRED = {"bank": "multiscale", "window_s": 2.0, "overlap": 0.8, "centred": True, "copies": 0}
UNSURE = {"emission_scale": 0.002}  # so that the probabilities lie between 0 and 1
WITHOUT_HARHMM = """
import sys, numpy, onnxruntime
samples = numpy.load("samples.npy")
print(*onnxruntime.InferenceSession("model.onnx").run(None, {"samples": samples})[0].argmax(1))
assert not {"torch", "harhmm"} & set(sys.modules)
"""


class Recurrent(nn.Module):
    def __init__(self, n_states, n_features):
        super().__init__()
        self.gru = nn.GRU(n_features, n_states, batch_first=True)

    def forward(self, x):
        return self.gru(x)[0]


def predicted(model, recording, **options):
    return model.predict(recording, probabilities=True, **options).filter(like="p_").to_numpy()


def cut(recording, count):
    samples, times = recording.samples[:count], recording.times[:count]
    return replace(recording, samples=samples, times=times, labels=None)


def assert_smooths_as_predict(model, file, recording=NEW, **options):
    session, extractor = onnxruntime.InferenceSession(file), model.features
    for count in (len(recording), extractor.size + extractor.hop, extractor.size, 5):
        part = cut(recording, count)
        (probabilities,) = session.run(None, {"samples": part.samples})
        np.testing.assert_allclose(probabilities, predicted(model, part, **options), atol=2e-3)


def assert_filters_as_the_hmm(model, file, recording=NEW):
    session, hop = onnxruntime.InferenceSession(file), model.features.hop
    state, rows = np.zeros(session.get_inputs()[1].shape), []
    for at in range(0, len(recording) - hop + 1, hop):
        row, state = session.run(
            None, {"samples": recording.samples[at : at + hop], "state": state}
        )
        rows.append(row)
    lag = json.loads(session.get_modelmeta().custom_metadata_map["lag"])
    assert [len(row) for row in rows] == [0] * (lag - 1) + [1] * (len(rows) - lag + 1)
    with torch.no_grad():
        of_states = model.hmm.trellis(
            torch.tensor(model.features(recording).features)[None]
        ).filter()[0]
    expected = of_states @ model.hmm.transitions.membership()
    np.testing.assert_allclose(np.concatenate(rows), expected[: len(rows) - lag + 1], atol=2e-3)


@pytest.fixture(scope="module")
def small(wearers):
    features = CENTRED | {"bank": "raw", "window_s": 0.4, "overlap": 0.6}
    return tiny(wearers[:2], "hmm_mle", features=features, durations=2, emission_scale=0.02)


@pytest.fixture(scope="module")
def small_file(small, tmp_path_factory):
    small.export(file := tmp_path_factory.mktemp("onnx") / "model.onnx", class_weights={"sit": 1.5})
    return file


def test_the_file_smooths_any_length_as_predict_does(small, small_file):
    assert ((predicted(small, NEW) > 0.05) & (predicted(small, NEW) < 0.95)).any()
    assert_smooths_as_predict(small, small_file, class_weights={"sit": 1.5})


def test_the_file_describes_itself_in_standard_operators(small, small_file):
    model = onnx.load(small_file)
    about = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert about["activities"] == list(small.activities)
    assert (about["channels"], about["units"]) == (list(small.channels), list(small.units))
    assert (about["rate_hz"], about["hop"]) == (50, 8)
    assert {node.domain for node in model.graph.node} == {""}
    assert [node.op_type for node in model.graph.node].count("Scan") == 2
    assert b"harhmm/" not in small_file.read_bytes()


def test_a_program_for_version_1_runs_its_file_and_ours(small_file):
    def interface(file):
        session = onnxruntime.InferenceSession(file)
        ends = [*session.get_inputs(), *session.get_outputs()]
        keys = session.get_modelmeta().custom_metadata_map
        return {(end.name, end.type, len(end.shape)) for end in ends}, set(keys)

    formats = Path(__file__).with_name("formats")
    stored = formats / "onnx_v1" / "named.onnx"
    (ends, keys), (our_ends, our_keys) = interface(stored), interface(small_file)
    assert our_ends == ends
    assert our_keys >= keys
    model = Recognizer.load(formats / "v4" / "named.safetensors")
    assert_smooths_as_predict(model, stored, read_recording(formats / "v1" / "recording.csv"))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_the_file_refuses_samples_that_are_not_finite(small_file, value):
    samples = NEW.samples.copy()
    samples[70, 2] = value
    with pytest.raises(Exception, match="samples_must_be_finite"):
        onnxruntime.InferenceSession(small_file).run(None, {"samples": samples})


def test_the_streaming_form_filters(small, tmp_path, harhmm):
    small.save(tmp_path / "model")
    code, text, _ = harhmm(
        "export", tmp_path / "model", "--streaming", "--out", tmp_path / "a.onnx"
    )
    assert code == 0
    assert text.startswith("Written: ")
    assert_filters_as_the_hmm(small, tmp_path / "a.onnx")


def test_missing_packages_are_named(small, tmp_path, monkeypatch):
    monkeypatch.setattr(_recognizer, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"harhmm\[onnx\]"):
        small.export(tmp_path / "model.onnx")


def test_a_recurrent_network_cannot_take_one_hop(wearers, tmp_path):
    with pytest.raises(InputError, match=r"Recurrent cannot be exported: it reads whole"):
        tiny(wearers[:2], "hmm_neural", emission=Recurrent).export(tmp_path / "a", streaming=True)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["scores", "probabilities"])
def test_a_file_with_other_answers_is_not_written(small, tmp_path, monkeypatch, fault):
    if fault == "scores":
        wrong = _onnx_graphs._WHOLE.replace("Abs(signed)", "Max(signed, zero)")
    else:
        wrong = _onnx_graphs._WHOLE.replace("Add(alphas, betas)", "Identity(alphas)")
    monkeypatch.setattr(_onnx_graphs, "_WHOLE", wrong)
    with pytest.raises(InputError, match=f"its {fault} in ONNX Runtime differ"):
        _export.export_onnx(small._pipeline, tmp_path / "model.onnx", streaming=False)
    assert not list(tmp_path.iterdir())


def test_a_forest_is_refused_by_name(wearers, tmp_path):
    with pytest.raises(InputError, match="a model with Trees cannot be exported"):
        tiny(wearers[:2], "forest").export(tmp_path / "model.onnx")


@pytest.mark.slow
def test_an_adapted_default_runs_without_harhmm_and_on_a_still_sensor(wearers, tmp_path):
    own = wearer(5, quirk=0.2)
    half = replace(own, labels=np.where(own.labels < 2, own.labels, -1))
    model = tiny(wearers[:2], features=CENTRED, class_weights={"sit": 2}, **UNSURE).adapt(half)
    model.export(file := tmp_path / "model.onnx")
    assert_smooths_as_predict(model, file)
    still = np.random.default_rng(0).normal([0, 0, 1, 0, 0, 0], 1e-4, NEW.samples.shape)
    assert_smooths_as_predict(model, file, replace(NEW, samples=still.astype(np.float32)))
    np.save(tmp_path / "samples.npy", NEW.samples)
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_HARHMM], cwd=tmp_path)
    assert list(map(int, printed.split())) == predicted(model, NEW).argmax(1).tolist()


@pytest.mark.slow
def test_an_encoder_gets_its_context_hop_by_hop(wearers, tmp_path):
    model = tiny(wearers[:2], "hmm_conv", features="per_channel", **UNSURE)
    model.export(tmp_path / "model.onnx", streaming=True)
    assert_filters_as_the_hmm(model, tmp_path / "model.onnx", wearer(9, quirk=0.2))


@pytest.mark.slow
def test_the_ready_made_model(tmp_path):
    everyday = Recognizer.load("everyday")
    everyday.export(tmp_path / "model.onnx")
    own = wearer(9, rate=20.0)
    own = replace(own, samples=own.samples[:, :3], channels=own.channels[:3], units=own.units[:3])
    assert_smooths_as_predict(everyday, tmp_path / "model.onnx", own)


@pytest.mark.slow
def test_a_users_recurrent_network(wearers, tmp_path):
    model = tiny(wearers[:2], "hmm_neural", emission=Recurrent)
    model.export(tmp_path / "model.onnx")
    assert_smooths_as_predict(model, tmp_path / "model.onnx")
