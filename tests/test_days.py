"""Time zones, and days of wear."""

import warnings
import zoneinfo
from dataclasses import replace

import dumps
import numpy as np
import pandas as pd
import pytest
from synthetic import wearer

from harhmm import InputError, Recognizer, Recording, read_recording
from harhmm.data import Clock, WearDetector
from harhmm.data._reader.times.zones import Localizer, parse_zone
from harhmm.recognizer._timeline import by_day, summary

BERLIN = "Europe/Berlin"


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


@pytest.mark.parametrize(
    ("rows", "jolt", "unworn"), [(0, 0.1, True), (0, 0.2, False), (1, 0.2, True)]
)
def test_the_range_is_150_mg_in_a_signal_thinned_to_5_hz(rows, jolt, unworn):
    samples, detector = resting(61, 20, 0.005)[:, :3], WearDetector()
    samples[rows::6000] += jolt
    for part in np.array_split(np.arange(len(samples)), 7):
        names = ("acc_x", "acc_y", "acc_z"), ("g",) * 3
        detector.add(Recording(samples[part], part / 20, 20.0, *names))
    assert detector.unworn(np.array([1800.0])).tolist() == [unworn]


def test_an_hour_of_idle_sleep_is_unworn(harhmm, tmp_path):
    worn = wearer(7, rate=30)
    acc = replace(worn, samples=worn.samples[:, :3], channels=worn.channels[:3], units=("g",) * 3)
    Recognizer.fit([acc], "lda").save(model := tmp_path / "model.safetensors")
    content = dumps.log(acc.samples, 0, 30) + dumps.sleep(120, 3840)
    content += dumps.log(acc.samples, 0, 30, first=3840)
    path, days = dumps.gt3x(tmp_path / "a.gt3x", content, 30), tmp_path / "days.csv"
    assert harhmm("predict", model, path, "--out", tmp_path / "out.csv", "--summary", days)[0] == 0
    np.testing.assert_allclose(pd.read_csv(days)[["worn", "unworn"]].sum(), [4, 62], atol=0.05)


def table(times):
    return pd.DataFrame({"time": times, "acc_x (g)": 0.0, "acc_y (g)": 0.0, "acc_z (g)": 1.0})


def minutes_by_day(recording):
    """Summarise the recording as one segment."""
    starts, ends = recording.times[:1], recording.times[-1:] + 1 / recording.rate_hz
    days = summary(by_day(recording.clock, starts, ends, np.array(["sit"])), ["sit"])
    return dict(zip(days["day"], days["worn"].round(), strict=True))


CLOCKS = {
    "offsets": lambda times: times,
    "utc": lambda times: times.tz_convert("UTC"),
    "unix": lambda times: times.as_unit("s").asi8,
    "follows": lambda times: times.tz_localize(None),
    "runs on": lambda times: times[0].tz_localize(None) + (times - times[0]),
}


@pytest.mark.parametrize(
    ("clock", "with_zone"), [*((name, True) for name in CLOCKS), ("offsets", 0), ("follows", 0)]
)
@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        (BERLIN, "2023-10-29", 25),
        (BERLIN, "2023-03-26", 23),
        ("America/Santiago", "2023-04-01", 25),  # the change is at midnight
    ],
)
def test_days_of_23_and_25_hours_add_up(clock, with_zone, zone, day, hours):
    start = pd.Timestamp(day, tz=zone) - pd.Timedelta(hours=1)
    times = pd.date_range(start, periods=(hours + 2) * 720, freq="5s")
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        recording = read_recording(
            table(CLOCKS[clock](times)), time_zone=zone if with_zone else None
        )
    days = minutes_by_day(recording)
    assert (list(days.values()), list(days)[1]) == ([60, 60 * hours, 60], day)
    assert any("run on unchanged" in str(note.message) for note in notes) == (clock == "runs on")
    if with_zone:
        shown = recording.clock.show(recording.times[[0, -1]]).tolist()
        iso = [time.isoformat(timespec="milliseconds") for time in times[[0, -1]]]
        assert shown == (CLOCKS[clock](times)[[0, -1]].tolist() if clock == "unix" else iso)


def test_a_pause_of_an_hour_is_no_summer_time_in_a_known_zone():
    times = pd.date_range("2023-07-01 09:00", periods=3 * 720, freq="5s")
    recording = read_recording(table(times[times.hour != 10]), time_zone=BERLIN)
    assert recording.clock.show(recording.times)[-1] == "2023-07-01T11:59:55.000+02:00"


def test_the_first_piece_of_a_recording_sets_its_clock():
    """The file starts in winter, and this wearer's rows just before summer time ends."""
    origin = pd.Timestamp("2023-01-01")
    first = (pd.Timestamp("2023-10-29 01:00") - origin).total_seconds()
    clock, localizer = Clock(origin.value, 10**9, "date"), Localizer(parse_zone(BERLIN))
    for hour, shown in ((0, "01:00:00.000+02:00"), (5, "05:00:00.000+01:00")):
        piece = Recording(np.ones((1, 1)), first + np.array([3600.0 * hour]), 1, ("a",), ("",))
        piece = localizer.applied(replace(piece, clock=clock))
        assert piece.clock.show(piece.times)[0] == f"2023-10-29T{shown}"


def test_local_times_are_found_on_either_side_of_a_change():
    times = pd.date_range("2023-10-29 01:00", periods=100, freq="s")
    clock = read_recording(table(times), time_zone=BERLIN).clock
    shown = 3600 * (2 + np.array([0, 1.5, 2, 3]))  # 01:00, 02:30, 03:00 and 04:00
    assert (clock.from_local(shown) / 3600).tolist() == [0, 1.5, 3, 4]


@pytest.mark.parametrize(
    ("zone", "offset"),
    [("+01:00", "+01:00"), ("UTC-3", "-03:00"), ("+0545", "+05:45"), ("Asia/Tokyo", "+09:00")],
)
def test_a_dump_keeps_its_local_time_in_a_zone(zone, offset, tmp_path):
    (path := tmp_path / "a.cwa").write_bytes(dumps.cwa(resting(0.1, 100, 0.1)[:, :3]))
    recording = Localizer(parse_zone(zone)).applied(read_recording(path))
    assert recording.clock.show(recording.times)[0] == f"2024-03-14T23:59:50.000{offset}"


@pytest.mark.parametrize("zone", ["Europe/Berln", "Europe", "", "+25:00"])
def test_an_unknown_zone_is_refused(zone):
    with pytest.raises(InputError, match=r"^unknown time_zone.*such as Europe/"):
        read_recording(table(np.arange(100) / 50), time_zone=zone)


def test_a_zone_needs_dates():
    with pytest.warns(UserWarning, match="has no dates, so the option time_zone does not apply"):
        read_recording(table(np.arange(100) / 50), time_zone=BERLIN)


def test_zones_are_known_without_those_of_the_system():
    paths = zoneinfo.TZPATH
    try:
        zoneinfo.reset_tzpath([])
        assert str(parse_zone("Pacific/Chatham")) == "Pacific/Chatham"
    finally:
        zoneinfo.reset_tzpath(paths)


@pytest.mark.parametrize(
    ("pattern", "offset"),
    [
        ("2023-11-14 10:00:{:06.3f}+0100 [Europe/Paris]", "+01:00"),
        ("2023-11-14T10:00:{:06.3f}+01:00[Europe/Paris]", "+01:00"),
        ("2023-11-14 10:00:{:06.3f} +0100 CET", "+01:00"),
        ("Tue Nov 14 2023 10:00:{:06.3f} GMT+0100 (Central European Standard Time)", "+01:00"),
        ("2023-11-14 10:00:{:06.3f} Europe/Paris", ""),
    ],
)
def test_the_name_of_a_zone_may_follow_a_time(pattern, offset, tmp_path):
    table([pattern.format(row / 50) for row in range(300)]).to_csv(tmp_path / "a.csv", index=False)
    recording = read_recording(tmp_path / "a.csv")
    assert (len(recording), recording.rate_hz) == (300, 50)
    assert recording.clock.show(recording.times)[0] == f"2023-11-14T10:00:00.000{offset}"


def test_the_name_of_a_zone_alone_is_no_time():
    times = [f"10:00:{row / 50:06.3f}" for row in range(99)]
    with pytest.raises(InputError, match="cannot read the time 'CET'"):
        read_recording(table([*times, "CET"]))
