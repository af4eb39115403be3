"""Device dumps, and the time in which a device slept."""

import dumps
import numpy as np
import pytest
from synthetic import wearer

from harhmm import InputError, read_recording, read_recordings
from harhmm._config.read_options import ReadOptions
from harhmm.data import read_all
from harhmm.data._broken import IdleRows

SAMPLES = wearer(1, runs=4, rate=100).samples
ACC = SAMPLES[:, :3]
CONTENT = {
    "axivity": lambda: dumps.cwa(ACC),
    "geneactiv": lambda: dumps.geneactiv(ACC),
    "link": lambda: dumps.log(ACC, 26),
    "agdc": lambda: dumps.log(ACC, 27),
    "gt3x": lambda: dumps.log(ACC, 0),
}


def saved(tmp_path, device, content):
    path = tmp_path / "no_suffix"
    if device in ("link", "gt3x", "agdc"):
        return dumps.gt3x(path, content)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("part_bytes", [8 << 20, 5120])
@pytest.mark.parametrize("device", CONTENT)
def test_a_dump_is_read_by_content_whole_or_in_parts(device, part_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr("harhmm.data._reader.formats.dumps.PART_BYTES", part_bytes)
    monkeypatch.setattr("harhmm.data._reader.formats.actigraph._MAX_RECORD_BYTES", 700)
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


def test_an_ax3_packs_a_sample_into_four_bytes(tmp_path):
    recording = read_recording(saved(tmp_path, "axivity", dumps.cwa(2 * ACC, packed=True)))
    np.testing.assert_allclose(recording.samples, 2 * ACC, atol=3 / 256)
    np.testing.assert_allclose(recording.times, np.arange(6000) / 100, atol=1e-3)


def test_blocks_that_overlap_keep_the_order_of_their_samples(tmp_path):
    recording = read_recording(saved(tmp_path, "axivity", dumps.cwa(ACC, rate=112.0)))
    np.testing.assert_allclose(recording.samples, ACC, atol=0.6 / 256)


@pytest.mark.parametrize("part_bytes", [8 << 20, 5120])
@pytest.mark.parametrize(("rate", "first"), [(200 / 3, 0), (200 / 3, 0.5), (600 / 7, 0), (40, 0.5)])
def test_stamps_cut_to_the_second_do_not_move_pages(rate, first, part_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr("harhmm.data._reader.formats.dumps.PART_BYTES", part_bytes)
    content = dumps.geneactiv(ACC, rate, 1, starts=first + np.arange(20) * 300 / rate)
    recording = read_recording(saved(tmp_path, "geneactiv", content))
    assert recording.rate_hz == round(rate, 2)
    assert recording.clock.origin_s % 1 == first
    np.testing.assert_allclose(recording.samples, ACC, atol=0.6 / 256)
    np.testing.assert_allclose(recording.times, np.arange(6000) / rate, atol=1e-6)


@pytest.mark.parametrize("length", [2.97, 3.03])
def test_pages_follow_drifting_stamps_and_keep_a_pause(length, tmp_path):
    starts = np.arange(60) * length + 20 * (np.arange(60) >= 50)
    content = dumps.geneactiv(samples := np.tile(ACC, (3, 1)), stamp_step_s=1, starts=starts)
    recording = read_recording(saved(tmp_path, "geneactiv", content))
    assert len(recording.gaps) == 1
    np.testing.assert_allclose(recording.samples, samples, atol=0.6 / 256)
    np.testing.assert_allclose(recording.times[::300], starts, atol=1)


@pytest.mark.parametrize("style", [{"mark": ","}, {"notes": "two\r\nlines, née"}])
def test_the_text_of_a_geneactiv_may_vary(style, tmp_path):
    recording = read_recording(saved(tmp_path, "geneactiv", dumps.geneactiv(ACC, 50, **style)))
    assert (recording.rate_hz, recording.gaps) == (50, [])
    np.testing.assert_allclose(recording.samples, ACC, atol=0.6 / 256)


def test_a_geneactiv_that_is_cut_off_or_uncalibrated(tmp_path):
    content = CONTENT["geneactiv"]()
    with pytest.warns(UserWarning, match="1 damaged block"):
        assert len(read_recording(saved(tmp_path, "geneactiv", content[:-125]))) == 5989
    with pytest.raises(InputError, match="header lacks an axis's gain"):
        read_recording(saved(tmp_path, "geneactiv", content.replace(b"y gain", b"y")))


@pytest.mark.parametrize(
    ("device", "expected"),
    [
        (("MOS2", "1.6.0"), [0.25, -1, 0.125]),
        (("MOS2", "1.6.1"), [1, 0.25, 0.125]),
        (("TAS1", "1.6.0"), [1, 0.25, 0.125]),
    ],
)
def test_the_axes_of_one_firmware_are_turned_back(device, expected, tmp_path):
    content = dumps.log(np.tile([1, 0.25, 0.125], (200, 1)), 0)
    recording = read_recording(dumps.gt3x(tmp_path / "a.gt3x", content, device=device))
    np.testing.assert_allclose(recording.samples[0], expected)


CALIBRATION = {"isCalibrated": False, "calibrationMethod": 2} | {
    f"{key}_32": value
    for key, value in {
        "offsetX": 10, "offsetY": -20, "offsetZ": 30,
        "sensitivityXX": 25000, "sensitivityYY": 20000, "sensitivityZZ": 40000,
        "sensitivityXY": -5000, "sensitivityXZ": 0, "sensitivityYZ": 25000,
    }.items()
}  # fmt: skip


def agdc(tmp_path, **changes):
    content = b"".join(dumps.activity(27, second, [[260, 80, 70]] * 32) for second in range(3))
    return dumps.gt3x(tmp_path / "a.agdc", content, 32, calibration=CALIBRATION | changes)


def test_an_agdc_is_calibrated_unless_its_device_did_that(tmp_path):
    expected = [1 + 0.1, 0.25 + 0.5 - 0.08, -0.2 + 0.1]  # of 250, 100 and 40 counts above zero
    np.testing.assert_allclose(read_recording(agdc(tmp_path)).samples[0], expected, rtol=1e-6)
    recording = read_recording(agdc(tmp_path, isCalibrated=True))
    np.testing.assert_allclose(recording.samples[0] * 256, [260, 80, 70])


@pytest.mark.parametrize(
    "change", [{"calibrationMethod": 1}, {"sensitivityXX_32": 0}, {"offsetX_32": "none"}]
)
def test_a_calibration_that_cannot_be_applied_is_refused(change, tmp_path):
    with pytest.raises(InputError, match=r"a\.agdc: its calibration\.json cannot be applied"):
        read_recording(agdc(tmp_path, **change))


def test_the_records_of_an_imu_are_reported(tmp_path):
    with pytest.warns(UserWarning, match="IMU's records are not read"):
        read_recording(saved(tmp_path, "link", CONTENT["link"]() + dumps.record(25, 9, bytes(40))))


def sleeper(tmp_path, events, kind=0, resumes=310):
    """Write ten seconds of wear before the events, and unless `resumes` is None ten after."""
    after = b"" if resumes is None else dumps.log(ACC[1000:2000], kind, first=resumes)
    return dumps.gt3x(tmp_path / "a.gt3x", dumps.log(ACC[:1000], kind) + events + after)


@pytest.mark.parametrize("kind", [0, 26, 27])
@pytest.mark.parametrize("event", [10, 11])  # devices log it in either second
def test_idle_sleep_repeats_the_last_sample(kind, event, tmp_path):
    with pytest.warns(UserWarning, match="slept for 5 minutes, which count as stillness"):
        recording = read_recording(sleeper(tmp_path, dumps.sleep(event, 310), kind))
    expected = np.vstack([ACC[:1000], np.tile(ACC[999], (30_000, 1)), ACC[1000:2000]])
    np.testing.assert_allclose(recording.samples, expected, atol=0.6 / 256)
    np.testing.assert_allclose(recording.times, np.arange(32_000) / 100, atol=1e-6)


def test_idle_sleep_can_be_a_gap(tmp_path):
    with pytest.warns(UserWarning, match="slept for 5 minutes, which are gaps"):
        recording = read_recording(sleeper(tmp_path, dumps.sleep(10, 310)), idle_sleep="gap")
    assert recording.gaps == [(9.99, 310)]


@pytest.mark.parametrize(
    ("events", "resumes", "gaps", "end"),
    [
        (b"", 310, [(9.99, 310)], 319.99),
        (dumps.sleep(10), 310, [(9.99, 310)], 319.99),
        (dumps.sleep(100, 200), 310, [(9.99, 100), (199.99, 310)], 319.99),
        (dumps.sleep(10) + dumps.record(2, 70, b"\1\2"), None, [], 69.99),
    ],
    ids=["no events", "no waking", "lost seconds", "asleep at the end"],
)
def test_only_the_sleep_that_was_logged_is_filled(events, resumes, gaps, end, tmp_path):
    recording = read_recording(sleeper(tmp_path, events, resumes=resumes))
    assert (recording.gaps, recording.times[-1]) == (gaps, end)


def test_a_long_sleep_comes_in_pieces_and_an_endless_one_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("harhmm.data._reader.formats.dumps.PART_BYTES", 20_000)
    pieces = next(read_all(sleeper(tmp_path, dumps.sleep(10, 310)), ReadOptions(), whole=False))
    assert max(map(len, pieces)) <= 10_000
    with pytest.raises(InputError, match=r"slept for 1,157 days.*idle_sleep=gap"):
        read_recording(sleeper(tmp_path, dumps.sleep(10, 10**8), resumes=10**8))


def test_rows_of_zeros_can_be_stillness():
    samples, channels = ACC[:300].copy(), ("acc_x", "acc_y", "acc_z")
    samples[:10] = samples[100:200] = 0
    expected = np.vstack([ACC[:10] * np.nan, ACC[10:100], np.tile(ACC[99], (100, 1)), ACC[200:300]])
    with pytest.warns(UserWarning, match="100 rows of exact zeros count as stillness"):
        recording = read_recording(
            samples.copy(), columns=channels, rate_hz=100, idle_sleep="still"
        )
    np.testing.assert_array_equal(recording.samples, expected)
    rows = IdleRows("still")
    for piece in np.split(samples, 2):
        rows.replace(channels, piece)
    np.testing.assert_array_equal(samples, expected)


def test_the_note_on_one_row_of_zeros_is_singular():
    samples = ACC[:300].copy()
    samples[100] = 0
    with pytest.warns(UserWarning, match="1 row of exact zeros counts as stillness"):
        read_recording(
            samples, columns=("acc_x", "acc_y", "acc_z"), rate_hz=100, idle_sleep="still"
        )
