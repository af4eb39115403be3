"""Device dumps, and days of wear."""

from dataclasses import replace

import dumps
import numpy as np
import pandas as pd
import pytest
from synthetic import wearer

from harhmm import InputError, Recording, read_recording, read_recordings
from harhmm._options import ReadOptions
from harhmm.data import Clock, WearDetector, read_all

SAMPLES = wearer(1, runs=4, rate=100).samples
ACC = SAMPLES[:, :3]
CONTENT = {
    "axivity": lambda: dumps.cwa(ACC),
    "geneactiv": lambda: dumps.geneactiv(ACC),
    "link": lambda: dumps.log(ACC, link=True),
    "gt3x": lambda: dumps.log(ACC, link=False),
}


def saved(tmp_path, device, content):
    path = tmp_path / "no_suffix"
    if device in ("link", "gt3x"):
        return dumps.gt3x(path, content)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("part_bytes", [8 << 20, 5120])
@pytest.mark.parametrize("device", CONTENT)
def test_a_dump_is_read_by_content_whole_or_in_parts(device, part_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr("harhmm.data._reader.dumps.blocks.PART_BYTES", part_bytes)
    monkeypatch.setattr("harhmm.data._reader.dumps.actigraph._MAX_RECORD_BYTES", 700)
    path = saved(tmp_path, device, CONTENT[device]())
    (recording,) = read_recordings(tmp_path)
    assert (recording.rate_hz, recording.units) == (100, ("g",) * 3)
    assert recording.clock.show(recording.times)[0] == "2024-03-14T23:59:50.000"
    np.testing.assert_allclose(recording.samples, ACC, atol=0.6 / 256)
    np.testing.assert_allclose(recording.times, np.arange(6000) / 100, atol=1e-3)
    pieces = [
        piece for recording in read_all(path, ReadOptions(), whole=False) for piece in recording
    ]
    assert (len(pieces) > 2) == (part_bytes == 5120)
    np.testing.assert_array_equal(np.concatenate([p.times for p in pieces]), recording.times)


@pytest.mark.parametrize("rate", [97.0, 103.0])
def test_a_drifting_sensor_loses_no_sample(rate, tmp_path):
    turning = SAMPLES * np.repeat([1, 57], 3)
    recording = read_recording(saved(tmp_path, "axivity", dumps.cwa(turning, rate)))
    assert (recording.rate_hz, recording.units[3]) == (rate, "deg/s")
    np.testing.assert_allclose(recording.samples, turning, atol=0.04)
    np.testing.assert_allclose(recording.times[:-40], np.arange(5960) / rate, atol=1e-3)


@pytest.mark.parametrize("device", CONTENT)
def test_a_damaged_block_becomes_a_gap(device, tmp_path):
    content = bytearray(CONTENT[device]())
    content[len(content) // 2 + 300 : len(content) // 2 + 305] = b"x\nyzw"
    with pytest.warns(UserWarning, match="1 damaged block left out"):
        recording = read_recording(saved(tmp_path, device, bytes(content)))
    assert len(recording.gaps) == 1
    assert len(recording) >= 5700
    rows = np.round(recording.times * 100).astype(int)
    np.testing.assert_allclose(recording.samples, ACC[rows], atol=0.6 / 256)


@pytest.mark.parametrize("device", CONTENT)
def test_a_dump_without_samples_is_an_error(device, tmp_path):
    start = CONTENT[device]()[: {"axivity": 1024, "geneactiv": 300}.get(device, 21)]
    with pytest.raises(InputError, match="no_suffix: holds no samples"):
        list(read_recordings(saved(tmp_path, device, start)))


def test_the_older_gt3x_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="gt3x file of the older layout"):
        read_recording(dumps.gt3x(tmp_path / "a.gt3x", b"", name="activity.bin"))


def resting(minutes, rate, noise):
    samples = np.random.default_rng(0).uniform(-noise, noise, (int(minutes * 60 * rate), 6))
    return (samples + np.eye(6)[2]).astype(np.float32)


@pytest.mark.parametrize(
    ("minutes", "noise", "expected"), [(75, 0.005, 75), (55, 0.005, 0), (75, 0.024, 0)]
)
def test_only_an_hour_of_stillness_is_unworn(minutes, noise, expected):
    moving = resting(20, 2, 0.3)
    samples = 9.80665 * np.vstack([moving, resting(minutes, 2, noise), moving])[:, :3]
    times, detector = np.arange(len(samples)) / 2, WearDetector()
    for part in np.array_split(np.arange(len(times)), 7):
        names = ("acc_x", "acc_y", "acc_z"), ("m/s^2",) * 3
        detector.add(Recording(samples[part], times[part], 2.0, *names))
    marked = np.flatnonzero(detector.unworn(60.0 * np.arange(minutes + 40)))
    assert marked.tolist() == list(range(20, 20 + expected))


def test_days_of_wear(harhmm, recognizer, model_file, tmp_path):
    """Two minutes of wear on either side of 70 on a table, from 23:30."""
    worn = wearer(7)
    samples = np.vstack([worn.samples, resting(70, 50, 0.004), worn.samples])
    clock = Clock(pd.Timestamp("2024-03-14 23:30").value, 10**9, "date")
    days = replace(
        worn, samples=samples, times=np.arange(len(samples)) / 50, labels=None, clock=clock
    )
    days.to_frame().to_parquet(tmp_path / "days.parquet")
    out, summary = tmp_path / "out.csv", tmp_path / "days.csv"
    arguments = (tmp_path / "days.parquet", "--out", out, "--summary", summary)
    assert harhmm("predict", model_file, *arguments)[0] == 0
    table = pd.read_csv(summary).set_index("day")
    assert table.index.tolist() == ["2024-03-14", "2024-03-15"]
    np.testing.assert_allclose(table[["worn", "unworn"]], [[2, 28], [2, 42]], atol=0.05)
    np.testing.assert_allclose(table[list(recognizer.activities)], 0.5, atol=0.06)
    assert summary.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert (pd.read_csv(out)["activity"] == "unworn").sum() == 1
    pd.testing.assert_frame_equal(recognizer.summary(days).set_index("day"), table, atol=0.02)
    assert "unworn" not in set(recognizer.predict(days)["activity"])
