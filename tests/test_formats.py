"""Files that a release wrote must open, and answer the same, in every later one.

Never write the files in `formats` again. A new format version gets a new folder beside them.
"""

from pathlib import Path

import pandas as pd
import pytest

from harhmm import Recognizer, read_recording
from harhmm.models._novelty import NoveltyDetector
from harhmm.training._runner import read_checkpoint

V1 = Path(__file__).parent / "formats" / "v1"
EXPECTED = pd.read_csv(V1 / "expected.csv")


def assert_expected(answers, name):
    expected = EXPECTED[EXPECTED["file"] == name].drop(columns="file").reset_index(drop=True)
    pd.testing.assert_frame_equal(answers, expected, atol=2e-3, check_dtype=False)


@pytest.mark.parametrize("name", sorted(set(EXPECTED["file"]) - {"stream"}))
def test_models_of_version_1(name):
    recognizer = Recognizer.load(V1 / f"{name}.safetensors")
    assert_expected(recognizer.predict(V1 / "recording.csv", windows=True), name)


def test_a_stream_of_version_1():
    stream = Recognizer.load(V1 / "hmm_mmie.safetensors").stream(resume=V1 / "stream.state")
    recording = read_recording(V1 / "recording.csv")
    answers = [stream.push(recording.samples[300:], recording.times[300:]), stream.flush()]
    assert_expected(pd.concat(answers, ignore_index=True), "stream")


def test_a_checkpoint_of_version_1():
    checkpoint = read_checkpoint(V1 / "mmie.ckpt")
    model = Recognizer.load(V1 / "hmm_mmie.safetensors").model
    model.novelty = NoveltyDetector()  # fitted only after the last stage
    model.load_state_dict(checkpoint["model"])
    assert [row["epoch"] for row in checkpoint["progress"]["history"]] == [1, 2]
    assert checkpoint["optimizer"]["state"][0]["exp_avg"].shape == model.emission.offsets.shape
