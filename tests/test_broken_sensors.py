"""A broken sensor is missing data, and every labelled second is accounted for."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from synthetic import frame, tiny, wearer, write

from harhmm import InputError, Recognizer, Recording, read_recording
from harhmm.evaluation import Evaluation

pytestmark = pytest.mark.usefixtures("no_pictures")
CHANNELS = tuple(f"{place}_acc_{axis}" for place in ("ankle", "thigh") for axis in "xyz")
# What the thigh reads, from which sample on.
FAULTS = {
    "zeros": ([0, 0, 0], 2000),
    "empty": ([np.nan] * 3, 2000),
    "saturated": ([1.2, -2, -2], 2000),
    "error code": ([-999] * 3, 2000),
    "stuck": ([0.1, 0.2, 1], 0),
    "far too large": (np.random.default_rng(0).normal([3, 3, -3], 0.01, (4000, 3)), 0),
}


def two_sensors(seed, fault=None):
    times = np.arange(4000) / 50
    labels = (times // 20 % 2).astype(int)
    noise = np.random.default_rng(seed).normal(size=(4000, 6))
    samples = noise * (0.02 + 0.3 * labels[:, None]) + [0, 0, 1, 0, 0, 1]
    if fault:
        samples[FAULTS[fault][1] :, 3:] = FAULTS[fault][0]
    return Recording(samples, times, 50.0, CHANNELS, ("g",) * 6, labels, ("sit", "walk"), str(seed))


def fit(recordings):
    return Recognizer.fit(recordings, "lda", features={"bank": "basic", "window_s": 2, "copies": 1})


@pytest.fixture(scope="module")
def model():
    return fit([two_sensors(seed) for seed in range(3)])


def wrong_share(windows):
    centres = (windows["start"] + windows["end"]) / 2
    return np.mean(windows["activity"] != np.where(centres // 20 % 2, "walk", "sit"))


@pytest.mark.parametrize("fault", FAULTS)
def test_the_other_sensor_answers_in_every_function(fault, model):
    broken = two_sensors(9, fault)
    for data in (broken, broken.to_frame()):
        with pytest.warns(UserWarning, match="thigh_acc"):
            metrics = model.evaluate(data).metrics
        assert metrics["time_error"] < 5
        assert metrics["unanswered_s"] < 1
    with pytest.warns(UserWarning, match="thigh_acc"):
        windows = model.predict(broken, windows=True)
    assert windows["end"].max() > 79
    assert wrong_share(windows) < 0.06
    with pytest.warns(UserWarning, match="thigh_acc"):
        adapted = model.adapt(broken)
    assert adapted.evaluate(two_sensors(8)).metrics["time_error"] < 5
    with pytest.warns(UserWarning, match="thigh_acc"):
        trained = fit([broken, two_sensors(1), two_sensors(2)])  # the first file sets no layout
    assert trained.evaluate(two_sensors(8)).metrics["time_error"] < 5


def test_a_stream_answers_without_a_sensor_however_it_is_chunked(model):
    broken, tables = two_sensors(9), []
    broken.samples[1000:3000, 3:] = 0
    for size in (4000, 17):
        stream, chunks = model.stream(), (slice(at, at + size) for at in range(0, 4000, size))
        with pytest.warns(UserWarning, match="stream: lacks thigh_acc_x"):
            parts = [stream.push(broken.samples[part], broken.times[part]) for part in chunks]
        tables.append(pd.concat([*parts, stream.flush()], ignore_index=True))
    pd.testing.assert_frame_equal(*tables)
    assert tables[0]["start"].between(21, 58).sum() > 30
    assert wrong_share(tables[0]) < 0.06


def test_only_the_features_of_the_missing_sensor_are_made_up(model):
    with pytest.warns(UserWarning, match="lacks thigh_acc for 80 s"):
        (windows,) = model._pipeline.corpus(
            [replace(r := two_sensors(9), samples=r.samples * [1, 1, 1, *[np.nan] * 3])]
        )
    is_real = np.isclose(windows.features, model.features(two_sensors(9)).features).all(0)
    is_constant = np.ptp(windows.features, axis=0) == 0
    assert (is_real | is_constant).all()
    assert 0.4 < is_real.mean() < 0.6


def test_a_few_lost_values_and_a_clipped_impact_are_no_broken_sensor(model):
    recording = two_sensors(9)
    recording.samples[::50, 3] = np.nan
    recording.samples[1200:1210, 5] = 2.0
    with warnings.catch_warnings(action="error"):
        assert model.evaluate(recording).metrics["unanswered_s"] < 0.1


def test_a_sensor_that_a_whole_study_left_off_is_a_constant(wearers):
    silent = [replace(one, samples=one.samples * [1, 1, 1, 0, 0, 0]) for one in wearers[:3]]
    with pytest.warns(UserWarning, match="gyro never changes"):
        assert fit(silent).evaluate(silent[0]).metrics["time_error"] < 10


def test_inspect_shows_gaps_at_the_ends_and_what_each_sensor_lacks(harhmm, tmp_path):
    recording = two_sensors(9, "zeros")
    recording.samples[:500] = 0
    code, out, _ = harhmm("inspect", write(recording, tmp_path / "walk.csv"), "--json")
    facts = json.loads(out)
    assert (code, facts["gaps"]) == (0, [{"start": 0.0, "end": 10.0, "seconds": 10.0}])
    assert facts["missing_s"] == {"ankle_acc": 10, "thigh_acc": 50}


def odd_wearer(number, kind):
    recording = wearer(number, runs=4, seconds=10)
    if kind == "without gravity":
        recording.samples[:, :3] *= 0.01
    else:
        recording.samples[np.arange(len(recording)) % 40 > 0] = np.nan
    return recording


@pytest.mark.parametrize(
    ("kind", "cause"), [("without gravity", "gravity"), ("sparse", "no values of acc|far below")]
)
def test_the_time_of_a_file_that_gives_no_window_counts_as_wrong(
    kind, cause, recognizer, harhmm, tmp_path
):
    recordings = [odd_wearer(1, kind), *(wearer(n, runs=4, seconds=10) for n in (2, 3, 4))]
    with pytest.warns(UserWarning, match="wearer1"):
        evaluation = recognizer.evaluate(recordings)
    assert evaluation.summary()["no answer, counted as wrong"].startswith("25.00%: wearer1: ")
    for recording in recordings:
        recording.to_frame().to_csv(tmp_path / f"s{recording.subject}.csv", index=False)
    settings = f"data=table data.path={tmp_path} model=lda features=basic protocol=loso"
    assert harhmm("train", *settings.split(), f"out={tmp_path / '.run'}")[0] == 0
    for metrics in (evaluation.metrics, json.loads((tmp_path / ".run/metrics.json").read_text())):
        assert metrics["labelled_s"] == pytest.approx(160)
        assert metrics["unanswered_s"] == pytest.approx(40)
        assert metrics["time_error"] >= 25
        assert re.search(cause, next(iter(metrics["unanswered"])))


def test_a_study_of_mostly_odd_files_is_refused(recognizer):
    with pytest.raises(InputError, match=r"wearer1: acc shows 0\.01 g"):
        recognizer.evaluate([odd_wearer(1, "without gravity"), wearer(2)])


def test_a_swinging_arm_that_cancels_much_of_gravity_gets_only_a_note(recognizer):
    recording = wearer(1, runs=1)
    swing = 0.5 * np.sin(2 * np.pi * 1.5 * recording.times)
    recording.samples[:, :3] = np.stack([swing, 0 * swing + 0.31, 0.1 * swing], 1)
    with pytest.warns(UserWarning, match=r"shows 0\.31 g of gravity"):
        assert len(recognizer.predict(recording))


@pytest.mark.parametrize(("gravity", "notes"), [(0.9, 0), (1.1, 0), (1.25, 1), (0.7, 1)])
def test_a_sensor_at_rest_that_is_far_from_1_g_gets_a_note(gravity, notes, recognizer):
    recording = wearer(1, runs=1)
    recording.samples[:, :3] = np.random.default_rng(0).normal([0, 0, gravity], 0.005, (750, 3))
    with warnings.catch_warnings(record=True, action="always") as caught:
        recognizer.predict(recording)
    assert sum("gravity at rest" in str(note.message) for note in caught) == notes


def test_an_activity_that_is_too_brief_for_any_window_is_named():
    table = frame(wearer(1, runs=4))
    table.loc[10:24, "activity"] = "sneeze"
    with pytest.warns(UserWarning, match=r"label sneeze \(0\.3 s\), so the model lacks it"):
        assert "sneeze" not in fit(read_recording(table)).activities


def test_windows_of_unequal_hops_count_like_their_time():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({name: random.choice(list("abc"), 90) for name in ("truth", "predicted")})
    rows = rows.assign(subject=np.repeat(["1", "2", "3"], 30), confidence=random.random(90))
    repeats = np.repeat([1, 2, 4], 30)
    weighted, repeated = (
        Evaluation(rows.assign(hop_s=0.32 * repeats)),
        Evaluation(rows.loc[rows.index.repeat(repeats)]),
    )
    np.testing.assert_allclose(weighted.confusion, repeated.confusion)
    for key in ("arer", "arer_interval", "precision", "recall", "f1", "calibration_error"):
        assert weighted.metrics[key] == pytest.approx(repeated.metrics[key])


@pytest.mark.parametrize("failing", [slice(0, 3), slice(3, 6)])
@pytest.mark.parametrize("rows", [slice(0, 1500), slice(1500, 3000), slice(2500, None)])
def test_empty_cells_of_one_device_cost_the_other_no_rows(failing, rows):
    recording = two_sensors(9)
    recording.samples[rows, failing] = np.nan
    read = read_recording(recording.to_frame())
    np.testing.assert_allclose(read.samples, recording.samples, atol=1e-6)
    np.testing.assert_array_equal(read.labels, recording.labels)


def test_a_model_for_any_place_reads_the_sensor_that_works():
    recording = two_sensors(9)
    recording.samples[1000:3000, :3] = np.nan
    segments = Recognizer.load("everyday").predict(recording)
    assert (segments["end"] - segments["start"]).sum() == pytest.approx(80)


def test_a_saturated_sensor_takes_its_unit_from_the_other_and_a_frozen_one_is_named(model):
    table = frame(two_sensors(9))
    with pytest.warns(UserWarning, match="thigh_acc sits at the end of its range for 80 s"):
        assert model.evaluate(table.assign(**dict.fromkeys(CHANNELS[3:], 16))).metrics["arer"] < 5
    table.loc[1000:2000, list(CHANNELS[3:])] = [0.0, 0.1, 1.0]
    with pytest.warns(UserWarning, match="thigh_acc repeats one reading for 20 s"):
        read_recording(table)


def test_devices_whose_clocks_disagree_get_a_note(tmp_path):
    table = frame(wearer(1, runs=4), labelled=False).filter(regex="time|acc")
    table.to_csv(tmp_path / "wrist.csv", index=False)
    table.assign(time=table["time"] + 45).to_csv(tmp_path / "thigh.csv", index=False)
    with pytest.warns(UserWarning, match="overlap for only 14% of their time"):
        read_recording([tmp_path / "wrist.csv", tmp_path / "thigh.csv"])


@pytest.mark.parametrize("dead", [slice(0, 3), slice(3, 6)], ids=["first", "last"])
def test_a_model_with_an_encoder_answers_without_a_sensor(dead):
    features = {"bank": "basic", "window_s": 2, "copies": 0}
    model, broken = (
        tiny([two_sensors(n) for n in range(3)], "hmm_conv", features=features),
        two_sensors(9),
    )
    broken.samples[2000:, dead] = np.nan
    with pytest.warns(UserWarning, match="lacks"):
        assert model.evaluate(broken).metrics["time_error"] < 5
    with pytest.warns(UserWarning, match="lacks"):
        windows = model.predict(broken, probabilities=True)
    assert windows.notna().all(axis=None)
    assert wrong_share(windows) < 0.06
    stream = model.stream()
    streamed = pd.concat([stream.push(broken.samples, broken.times), stream.flush()])
    assert wrong_share(streamed) < 0.06
