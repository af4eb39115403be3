"""The ready-made model, and the splicing of its training data."""

import hashlib
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation
from synthetic import write

from harhmm import InputError, Recognizer, Recording
from harhmm.data.datasets import _everyday
from harhmm.storage import model_file

ACC = ("acc_x", "acc_y", "acc_z")


def day(rate=50.0):
    """Half a minute each of rest, steps at 1.8 Hz, and steps with a flight phase at 2.8 Hz."""
    times = np.arange(round(90 * rate)) / rate
    labels = (times // 30).astype(int)
    phase = 2 * np.pi * np.array([0, 1.8, 2.8])[labels] * times
    upward = np.where(
        labels == 2,
        2.8 * np.sin(phase).clip(0) - 0.9,
        0.25 * np.sin(phase) + 0.08 * np.sin(2 * phase + 1),
    )
    swing = np.array([0, 0.15, 0.4])[labels]
    samples = np.c_[swing * np.cos(phase), swing * np.sin(phase / 2) / 2, 1 + upward * (labels > 0)]
    samples += np.random.default_rng(0).normal(0, 0.004, samples.shape)
    names = ("still", "walking", "running")
    return Recording(samples.astype("f"), times, rate, ACC, ("g",) * 3, labels, names, "ann", "day")


@pytest.fixture(scope="module")
def everyday():
    return Recognizer.load("everyday")


def test_it_is_small_and_knows_rest_walking_and_running_in_any_orientation(everyday):
    assert model_file("everyday").stat().st_size < 700_000
    assert set(everyday.activities) == {"still", "walking", "stairs", "running", "cycling", "other"}
    recording, turn = day(), Rotation.from_rotvec([2, 1, -1]).as_matrix()
    answers = everyday.predict(recording, windows=True)
    assert answers["activity"][[15, 45, 75]].tolist() == ["still", "walking", "running"]
    turned = everyday.predict(replace(recording, samples=recording.samples @ turn), windows=True)
    pd.testing.assert_frame_equal(turned, answers, atol=2e-3)


def test_the_packaged_file_is_unchanged_since_a_new_model_needs_a_new_name():
    assert (
        hashlib.sha256(model_file("everyday").read_bytes()).hexdigest()[:16] == "1b8ac95957182b13"
    )


@pytest.mark.filterwarnings("ignore:.*far below")
def test_it_takes_a_slow_clipped_sensor_at_a_named_place_in_other_units(everyday):
    slow = day(rate=10.0)
    samples = np.c_[slow.samples.clip(-2, 2) * 9.81, np.ones(len(slow))]
    channels = (*(f"thigh_{name}" for name in ACC), "pulse")
    recording = replace(slow, samples=samples, channels=channels, units=("m/s^2",) * 3 + ("",))
    assert everyday.predict(recording)["activity"][:2].tolist() == ["still", "walking"]
    both = replace(
        recording,
        samples=np.tile(slow.samples, 2),
        channels=(*channels[:3], *(f"hip_{n}" for n in ACC)),
        units=("g",) * 6,
    )
    with pytest.warns(UserWarning, match="reads thigh and not hip"):
        everyday.predict(both)
    with pytest.raises(InputError, match="gravity was removed"):
        everyday.predict(replace(slow, samples=slow.samples - [0, 0, 1]))


def test_it_streams_and_adapts_with_and_without_labels(everyday):
    recording, stream = day(), everyday.stream(delay=100)
    streamed = pd.concat([stream.push(recording), stream.flush()], ignore_index=True)
    pd.testing.assert_frame_equal(streamed, everyday.predict(recording, windows=True), atol=2e-3)
    for method in ("map", "unsupervised"):
        adapted = everyday.adapt(recording, method)
        assert not adapted.model.emission.means.equal(everyday.model.emission.means)
        assert adapted.evaluate(recording).metrics["time_error"] < 10


def test_the_command_finds_it_by_name_unless_a_path_has_that_name(
    harhmm, model_file, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write(day(), tmp_path / "walk.csv")
    code, printed, _ = harhmm("predict", "everyday", "walk.csv")
    assert (code, pd.read_csv(io.StringIO(printed))["activity"][0]) == (0, "still")
    (tmp_path / "everyday").write_bytes(model_file.read_bytes())
    assert "lie" in Recognizer.load("everyday").activities


def test_trials_are_spliced_with_their_labels_and_without_their_pauses():
    source = replace(day(), activities=("stairs", "walking", "jogging"))
    (spliced,) = _everyday.recordings_of("weda_fall", [(source, "acc")], hours=0.1)
    assert 360 <= len(spliced) / 20 < 450
    assert {spliced.activities[code] for code in spliced.labels if code >= 0} == {
        "walking",
        "running",
    }
    deviations = np.abs(np.linalg.norm(spliced.samples, axis=1) - 1)
    walking, running = (
        deviations[spliced.labels == spliced.activities.index(name)].mean()
        for name in ("walking", "running")
    )
    assert 0.1 < walking < 0.3 < 0.5 < running
