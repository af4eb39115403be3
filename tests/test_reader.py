"""Files as loggers and people write them give the clean file's recording, or a clear error."""

import csv
import gzip
import io
import json
import re
import time
import warnings
import zipfile
from datetime import datetime, timedelta
from pathlib import Path
from types import ModuleType

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import CHANNELS, UNITS, frame, wearer

from harhmm import InputError, read_recording, read_recordings
from harhmm._config.read_options import ReadOptions
from harhmm.data import read_all
from harhmm.data._reader import formats
from harhmm.data._reader.columns.sensors import assign_sensors
from harhmm.data._reader.names import parse_header
from harhmm.data._reader.tables.dialect import sniff
from harhmm.data._reader.tables.table import Cells, _split_fast, _split_general

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = wearer(1, runs=4, seconds=2)
START = datetime(2024, 3, 14, 10, 25, 2)
G = 9.80665


def table(labelled=False):
    return frame(CLEAN, labelled).astype(dict.fromkeys(CHANNELS, float)).round(5)


def timestamps(pattern, start=START, times=CLEAN.times):
    return [
        (start + timedelta(seconds=round(second, 3))).strftime(pattern).replace("000#", "")
        for second in times
    ]


def saved(tmp_path, content, name="file.csv"):
    content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def assert_clean(recording, channels=6, units=UNITS, scale=1.0):
    assert recording.channels[:channels] == CHANNELS[:channels]
    assert recording.units[:channels] == units[:channels]
    assert recording.rate_hz == 50
    np.testing.assert_allclose(recording.times - recording.times[0], CLEAN.times, atol=1e-3)
    np.testing.assert_allclose(
        recording.samples[:, :channels] / scale, CLEAN.samples[:, :channels], atol=2e-5
    )


def activities(recording):
    return [
        name and name.lower()
        for name in np.array([*recording.activities, None], object)[recording.labels]
    ]


def axes_among(labels):
    return assign_sensors(
        parse_header(labels, None), "", Cells([pa.array([0.1])] * len(labels), np.ones(1))
    )


TIMES = {
    "seconds": CLEAN.times + 7,
    "epoch s": CLEAN.times + 1.7e9,
    "epoch ms": np.arange(400) * 20 + 1_700_000_000_000,
    "epoch ns": np.arange(400) * 20_000_000 + 1_700_000_000_123_456_789,
    "ms since boot": np.arange(400) * 20 + 49_105_962,
    "us": np.arange(400) * 20_000,
    "spreadsheet days": 45_365.5 + CLEAN.times / 86_400,
    "iso": timestamps("%Y-%m-%dT%H:%M:%S.%f"),
    "zoned": timestamps("%Y-%m-%d %H:%M:%S.%f+05:30"),
    "colon": timestamps("%Y-%m-%d %H:%M:%S:%f#"),
    "of day, over midnight": timestamps("%H:%M:%S:%f#", datetime(2024, 1, 1, 23, 59, 57)),
    "day first": timestamps("%d.%m.%Y %H:%M:%S.%f"),
    "month first": timestamps("%m/%d/%Y %I:%M:%S.%f %p", datetime(2024, 3, 14, 12, 59, 58)),
    "month name": timestamps("%d-%b-%Y %H:%M:%S.%f"),
    "whole seconds": timestamps("%Y-%m-%d %H:%M:%S"),
}


@pytest.mark.parametrize("notation", TIMES)
def test_times_in_any_notation(notation, tmp_path):
    assert_clean(read_recording(saved(tmp_path, table().assign(time=TIMES[notation]))))


@pytest.mark.parametrize(
    ("notation", "second"),
    [("seconds", 7.02), ("epoch ms", 1_700_000_000_020), ("epoch ns", 1_700_000_000_143_456_789),
     ("colon", "2024-03-14T10:25:02.020"), ("zoned", "2024-03-14T10:25:02.020+05:30"),
     ("of day, over midnight", "23:59:57.020"), ("spreadsheet days", "2024-03-14T12:00:00.020")],
)  # fmt: skip
def test_results_are_in_the_files_own_time(notation, second, tmp_path):
    recording = read_recording(saved(tmp_path, table().assign(time=TIMES[notation])))
    assert recording.clock.show(recording.times).tolist()[1] == second


@pytest.mark.parametrize("rate", [30, 80, 90, 128, 400])
def test_times_rounded_to_the_millisecond(rate, tmp_path):
    assert (
        read_recording(
            saved(tmp_path, table().assign(time=(np.arange(400) / rate).round(3)))
        ).rate_hz
        == rate
    )


@settings(max_examples=150)
@given(
    notation=st.sampled_from(list(TIMES)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(
        ["", "\n", "Export für Müller\n", "# logger 3.1\n# 2 sensors\n", "Serial,1234\n,,\n"]
    ),
    order=st.permutations(range(9)),
    case=st.sampled_from([str, str.upper, str.title]),
    flags=st.sets(st.sampled_from(["gzip", "trailing", "quoted", "padded"])),
)
def test_any_way_of_saving_gives_the_clean_recording(
    tmp_path_factory, notation, marks, encoding, newline, title, order, case, flags
):
    content = table(labelled=True).assign(time=TIMES[notation]).iloc[:, order].rename(columns=case)
    lines = content.to_csv(
        index=False, sep=marks[0], decimal=marks[1], quoting=int("quoted" in flags)
    ).splitlines()
    padded = "padded" in flags and marks != ",,"
    lines = [
        (line.replace(marks[0], f"{marks[0]} ") if padded else line)
        + marks[0] * ("trailing" in flags)
        for line in lines
    ]
    data = (title + "\n".join(lines) + "\n").replace("\n", newline).encode(encoding)
    recording = read_recording(
        saved(tmp_path_factory.mktemp("any"), gzip.compress(data) if "gzip" in flags else data)
    )
    assert_clean(recording)
    assert (recording.subject, activities(recording)) == ("1", activities(CLEAN))


@settings(max_examples=300)
@given(data=st.data(), notation=st.sampled_from(["seconds", "iso", "epoch ms"]))
def test_damage_gives_right_rows_or_a_clean_error(tmp_path_factory, data, notation):
    lines = table().assign(time=TIMES[notation]).to_csv(index=False).splitlines()
    at = data.draw(st.integers(0, 400))
    cells = lines[at].split(",")
    column = data.draw(st.integers(0, 6))
    junk = data.draw(
        st.sampled_from(
            ["", "oops", "1.2.3", "inf", "1e999", '"', "\0", "--5", "12:xx", "=1+1", "1,5", "é"]
        )
    )
    lines[at] = data.draw(
        st.sampled_from(
            [
                ",".join([*cells[:column], junk, *cells[column + 1 :]]),
                ",".join(cells[:column] + cells[column + 1 :]),
                lines[at] + lines[at - 1],
                lines[at] + "\n" + lines[at],
                lines[at] + "\n" + lines[0],
                junk,
            ]
        )
    )
    path = saved(tmp_path_factory.mktemp("damage"), "\n".join(lines) + "\n")
    message = None
    try:
        recording = read_recording(path)
    except InputError as error:
        message = str(error)
    if message is not None:
        assert message.startswith(f"{path}: ")
        assert "\n" not in message
        return
    rows = np.round((recording.times - recording.times[0]) * 50).astype(int) + (
        len(recording) < 400 and at == 1
    )
    expected = CLEAN.samples[rows][:, [CHANNELS.index(name) for name in recording.channels]]
    assert len(recording) >= 399
    assert (np.isnan(recording.samples) | np.isclose(recording.samples, expected, atol=2e-5)).all()


@pytest.mark.parametrize(
    ("label", "channel", "unit"),
    [
        ("Acceleration x (m/s^2)", "acc_x", "m/s^2"),
        ("Linear Acceleration y (m/s²)", "linacc_y", "m/s^2"),
        ("Gyroscope z (rad/s)", "gyro_z", "rad/s"),
        ("Accelerometer X", "acc_x", ""),
        ("ax", "acc_x", ""),
        ("GyrY [°/s]", "gyro_y", "deg/s"),
        ("wz", "gyro_z", ""),
        ("gFx", "acc_x", ""),
        ("x-axis (g)", "acc_x", "g"),
        ("x-axis (deg/s)", "gyro_x", "deg/s"),
        ("accelerometerAccelerationX(G)", "acc_x", "g"),
        ("motionUserAccelerationX(G)", "linacc_x", "g"),
        ("rotationRate.x", "gyro_x", ""),
        ("ACCX", "acc_x", ""),
        ("acc_x_mg", "acc_x", "mg"),
        ("gyro_x_dps", "gyro_x", "deg/s"),
        ("Mag Z (µT)", "mag_z", "uT"),
        ("X_ACC", "acc_x", ""),
        ("Accel[Y]", "acc_y", ""),
        ("angular_velocity_z", "gyro_z", ""),
        ("gravity.y", "gravity_y", ""),
        ("Acc X in m/s2", "acc_x", "m/s^2"),
        ("accelerationIncludingGravity_x", "acc_x", ""),
        ("gx", "gyro_x", ""),
        ("gyro_pitch", "gyro_y", ""),
        ("Accel_LN_X_CAL (m/(s^2))", "acc_x", "m/s^2"),
    ],
)
def test_column_names(label, channel, unit):
    assert [(c.channel, c.unit) for c in axes_among([label])] == [(channel, unit)]


def test_several_sensors_keep_their_places_and_other_axes_are_ignored():
    labels = [
        "wrist_acc_x",
        "Ankle Acc X",
        "quaternion_x",
        "position_x",
        "Absolute acceleration (m/s^2)",
    ]
    assert [column.channel for column in axes_among(labels)] == [
        "ankle_acc_x",
        "wrist_acc_x",
    ]


def with_triad(name, values):
    return table().assign(
        **{name.format(axis): column for axis, column in zip("xyz", values.T, strict=True)}
    )


def test_of_two_accelerations_the_one_without_gravity_is_linear(tmp_path):
    acc = table().iloc[:, 1:4]
    linear = G * (acc - acc.groupby(CLEAN.labels).transform("mean")).to_numpy()
    both = with_triad("a{}", linear)
    for columns in (both.columns, both.columns[::-1]):
        recording = read_recording(saved(tmp_path, both[columns]))
        assert recording.channels[:6:3] == ("acc_x", "linacc_x")
        assert recording.units[:6:3] == ("g", "m/s^2")
        np.testing.assert_allclose(recording.samples[:, :6], np.hstack([acc, linear]), atol=1e-5)


def test_linear_acceleration_that_holds_gravity_is_the_total(tmp_path):
    scale = np.repeat([G, 1], 3)
    robot = (table() * [1, *scale]).rename(
        columns=lambda c: c.replace("acc_", "linear_acceleration.")
    )
    assert_clean(
        read_recording(saved(tmp_path, robot)), units=("m/s^2",) * 3 + UNITS[3:], scale=scale
    )


def test_a_sensor_that_is_written_twice_is_read_once(tmp_path):
    assert_clean(
        read_recording(saved(tmp_path, with_triad("rotationRate.{}", CLEAN.samples[:, 3:] + 0.01)))
    )
    with pytest.raises(InputError, match="all seem to be gyro_x"):
        read_recording(saved(tmp_path, with_triad("rotationRate.{}", CLEAN.samples[::-1, 3:])))


def test_bare_axes_of_several_places_are_accelerometers_if_they_show_gravity(tmp_path):
    places = with_triad("thigh_{}", CLEAN.samples[:, :3])
    places.columns = places.columns.str.replace("acc", "back").str.replace("gyro", "knee")
    assert read_recording(saved(tmp_path, places)).channels[::3] == ("back_acc_x", "thigh_acc_x")


def test_units_under_some_columns_and_time_as_the_axis_of_a_plot(tmp_path):
    header, rows = (table() * [1, *[1000] * 3, 1, 1, 1]).to_csv(index=False).split("\n", 1)
    recording = read_recording(
        saved(tmp_path, f"{header.replace('time', 'X[s]')}\n,mg,mg,mg,,,\n{rows}")
    )
    assert_clean(recording, units=("mg",) * 3 + UNITS[3:], scale=np.repeat([1000, 1], 3))


@pytest.mark.parametrize("label", ["walk", "walk, fast", 'the "slow" walk'])
def test_quoted_cells(label, tmp_path):
    text = table().assign(activity=label).to_csv(index=False, quoting=csv.QUOTE_ALL)
    assert_clean(recording := read_recording(saved(tmp_path, text)))
    assert recording.activities == (label,)


def test_a_last_column_that_no_row_reaches(tmp_path):
    text = table().to_csv(index=False).replace("\n", ",activity\n", 1)
    assert_clean(read_recording(saved(tmp_path, text)))


def test_names_in_either_unicode_form_are_one(tmp_path):
    names = ["caf\u00e9", "cafe\u0301"] * 200
    recording = read_recording(saved(tmp_path, table().assign(subject=names, activity=names)))
    assert (recording.subject, recording.activities) == ("caf\u00e9", ("caf\u00e9",))


def test_a_subject_named_in_the_first_row_holds_for_every_block(tmp_path, monkeypatch):
    monkeypatch.setattr("harhmm.data._reader.tables.source._FIRST_BLOCK", 5000)
    recording = read_recording(saved(tmp_path, table().assign(subject=["a"] + [""] * 399)))
    assert (recording.subject, len(recording)) == ("a", 400)


def test_unmarked_units_are_noticed(tmp_path):
    scale = np.repeat([G, 180 / np.pi], 3)
    content = table()
    content[list(CHANNELS)] *= scale
    with pytest.warns(UserWarning, match="has no unit; its values show"):
        assert_clean(
            read_recording(saved(tmp_path, content)),
            units=("m/s^2",) * 3 + ("deg/s",) * 3,
            scale=scale,
        )
    assert read_recording(saved(tmp_path, content), units="gyro=rad/s").units[3] == "rad/s"


def test_rate_start_and_date_order_above_the_header(tmp_path):
    above = (
        "---- Made by Logger v6.13.3 date format d/M/yyyy at 50 Hz  Filter Normal ----,,\n"
        "Serial Number: A1,,\nStart Time 08:58:00,,\nStart Date 2/3/2019,,\n"
        "Download Date 5/3/2019,,\n-----,,\n"
    )
    recording = read_recording(
        saved(
            tmp_path,
            above
            + table()
            .iloc[:, 1:4]
            .to_csv(index=False, header=[f"Accelerometer {a}" for a in "XYZ"]),
        )
    )
    assert_clean(recording, 3)
    assert recording.clock.show(recording.times)[0] == "2019-03-02T08:58:00.000"


def test_columns_described_one_after_another_above_the_data(tmp_path):
    sensors = [(f"MEMS accelerometer {axis}-axis", "g") for axis in "xyz"] + [
        ("Photodiode", "lux"),
        ("Button", ""),
        ("Thermistor", "deg. C"),
    ]
    above = "Device,Band\0\0\n\nMeasurement Frequency,50 Hz\nHeight,178\n" + "".join(
        f"Sensor type,{n}\nRange,-8 to 8\nUnits,{u}  \n" for n, u in sensors
    )
    content = table().iloc[:, :4].assign(time=TIMES["colon"], light=48, button=0, warmth=24.5)
    recording = read_recording(saved(tmp_path, above + content.to_csv(index=False, header=False)))
    assert_clean(recording, 3)
    assert len(recording.channels) == 3


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("notation", ["seconds", "colon"])
def test_no_header(notation, separator, tmp_path):
    text = (
        table()
        .assign(time=TIMES[notation])
        .to_csv(index=False, header=False)
        .replace(",", separator)
    )
    with pytest.warns(UserWarning, match="taken for .*time,acc_x,acc_y,acc_z,gyro_x"):
        assert_clean(read_recording(saved(tmp_path, text)))


@pytest.mark.parametrize("notation", ["seconds", "epoch ns", "zoned"])
def test_a_recording_as_a_table_reads_back(notation, tmp_path):
    given = (
        table(labelled=True).assign(time=TIMES[notation]).rename(columns={"gyro_x": "gyro_x (dps)"})
    )
    first = read_recording(given)
    second = read_recording(saved(tmp_path, first.to_frame()))
    assert_clean(second, units=("g",) * 3 + ("deg/s",) * 3)
    assert activities(second) == activities(CLEAN)
    assert (second.subject, second.clock) == ("1", first.clock)


def test_a_row_of_units_and_several_time_columns(tmp_path):
    content = table().assign(time=timestamps("%H:%M:%S"), elapsed=np.arange(400) * 20)
    header, rest = content.to_csv(index=False).split("\n", 1)
    assert_clean(read_recording(saved(tmp_path, f"{header}\n,g,g,g,rad/s,rad/s,rad/s,ms\n{rest}")))


def test_typed_tables_and_arrays(tmp_path):
    content = table(labelled=True).assign(time=pd.to_datetime(TIMES["iso"]))
    content.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        content.to_excel(book, startrow=2, index=False)
        pd.DataFrame({"property": ["version"], "value": ["one"]}).to_excel(
            book, sheet_name="Metadata"
        )
    for source in (tmp_path / "a.parquet", tmp_path / "a.xlsx", content, content.set_index("time")):
        recording = read_recording(source)
        assert_clean(recording)
        assert activities(recording) == activities(CLEAN)
        assert recording.clock.show(recording.times)[0] == "2024-03-14T10:25:02.000"
    assert_clean(read_recording(CLEAN.samples, rate_hz=50))
    assert_clean(read_recording(CLEAN.samples[:, ::-1], rate_hz=50, columns=CHANNELS[::-1]))


def sensor_file(recording, columns, scale=1.0, first=0):
    times = (recording.times * 1e9).round().astype(np.int64) + 1_700_000_000 * 10**9
    values = pd.DataFrame(
        scale * recording.samples[:, columns][:, ::-1].astype(float), columns=list("zyx")
    )
    return values.assign(time=times, seconds_elapsed=recording.times).iloc[first:]


@pytest.mark.parametrize("packed", [False, True])
def test_a_file_for_each_sensor_without_gravity_in_the_accelerometers(packed, tmp_path):
    gravity = sensor_file(CLEAN, [0, 1, 2]).assign(x=0.0, y=0.0, z=G)
    files = {
        "Accelerometer.csv": sensor_file(wearer(1, runs=4, seconds=2), [0, 1, 2], G).assign(
            z=lambda t: t.z - G
        ),
        "Gravity.csv": gravity,
        "Gyroscope.csv": sensor_file(CLEAN, [3, 4, 5]),
        "Magnetometer.csv": "",
        "Metadata.csv": "version,device name\n3,phone\n",
        "Annotation.csv": "",
    }
    for name, content in files.items():
        saved(tmp_path / "export", content, name)
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        for name in files:
            archive.write(tmp_path / "export" / name, name)
    recording = read_recording(tmp_path / ("export.zip" if packed else "export"))
    columns = [recording.channels.index(name) for name in CHANNELS]
    np.testing.assert_allclose(
        recording.samples[:, columns] / np.repeat([G, 1], 3), CLEAN.samples, atol=1e-5
    )
    assert recording.units[columns[0]] == "m/s^2"


@pytest.mark.parametrize("layout", ["files", "rows", "blanks"])
def test_sensors_at_different_rates_and_starts_meet_on_one_clock(layout, tmp_path):
    slow, fast = (wearer(1, runs=1, seconds=8, rate=rate, noise=0) for rate in (40, 100))
    acc, gyro = sensor_file(fast, [0, 1, 2]), sensor_file(slow, [3, 4, 5], first=20)
    if layout == "files":
        source = [saved(tmp_path, acc, "run_acc.csv"), saved(tmp_path, gyro, "run_gyro.csv")]
    elif layout == "rows":
        source = saved(
            tmp_path,
            pd.concat([acc.assign(sensor="ACC"), gyro.assign(sensor="Gyroscope")]).sort_values(
                "time"
            ),
        )
    else:
        parts = [
            part.rename(columns={a: f"{name}_{a}" for a in "xyz"})
            for name, part in (("acc", acc), ("gyro", gyro))
        ]
        source = saved(tmp_path, pd.concat(parts).sort_values("time"))
    recording = read_recording(source)
    assert (recording.channels, recording.rate_hz, len(recording)) == (CHANNELS, 100, 748)
    np.testing.assert_allclose(
        recording.samples, fast.samples[50:798], atol=0.1 * np.abs(fast.samples[:, 3:]).max()
    )


@pytest.mark.parametrize(
    "disorder", ["shuffled", "reversed", "swapped blocks", "repeated", "all twice"]
)
def test_rows_out_of_order(disorder, tmp_path):
    rows = np.arange(400)
    rows = {
        "shuffled": np.random.default_rng(0).permutation(rows),
        "reversed": rows[::-1],
        "swapped blocks": np.roll(rows, 150),
        "repeated": np.concatenate([rows[:300], rows[100:]]),
        "all twice": rows.repeat(2),
    }[disorder]
    assert_clean(read_recording(saved(tmp_path, table().iloc[rows])))


@pytest.mark.parametrize("hours", [-1, 1])
@pytest.mark.parametrize("zoned", [False, True])
def test_summer_time_loses_and_doubles_nothing(hours, zoned, tmp_path):
    before = timestamps(
        "%Y-%m-%d %H:%M:%S.%f" + "+02:00" * zoned, datetime(2024, 10, 27, 2, 59, 56)
    )
    after = timestamps(
        "%Y-%m-%d %H:%M:%S.%f" + f"+0{2 + hours}:00" * zoned,
        datetime(2024, 10, 27, 2 + hours, 59, 56),
    )
    recording = read_recording(saved(tmp_path, table().assign(time=before[:200] + after[200:])))
    assert_clean(recording)
    assert (
        recording.clock.show(recording.times)[200]
        == f"2024-10-27T0{3 + hours}:00:00.000" + f"+0{2 + hours}:00" * zoned
    )


def test_a_clock_that_starts_again_keeps_both_parts(tmp_path):
    with pytest.warns(UserWarning, match="clock goes back"):
        recording = read_recording(
            saved(tmp_path, table().assign(time=np.tile(CLEAN.times[:200], 2)))
        )
    np.testing.assert_allclose(recording.samples, CLEAN.samples, atol=2e-5)
    assert len(recording.gaps) == 1
    np.testing.assert_allclose(
        recording.clock.show(recording.times)[200:], CLEAN.times[:200], atol=1e-6
    )


def test_zeros_are_a_gap_and_stillness_is_not(tmp_path):
    content = table()
    content.iloc[100:200, 1:], content.iloc[250:, 1:] = 0.0, [0, 0, 1, 0, 0, 0]
    assert read_recording(saved(tmp_path, content)).gaps == [(1.98, 4.0)]


@pytest.mark.parametrize("lost", [2, 30])
def test_a_cut_last_line_is_left_out_with_a_warning(lost, tmp_path):
    with pytest.warns(UserWarning, match="line 401, the last, is cut off"):
        assert (
            len(
                read_recording(
                    saved(tmp_path, table().to_csv(index=False, float_format="%.5f")[:-lost])
                )
            )
            == 399
        )
    assert (
        len(read_recording(saved(tmp_path, table().to_csv(index=False, float_format="%.5f")[:-1])))
        == 400
    )


def test_labels_that_differ_in_case_or_spaces(tmp_path):
    content = table(labelled=True)
    content.loc[1::2, "activity"] = " " + content["activity"].str.upper() + " "
    recording = read_recording(saved(tmp_path, content))
    assert sorted(recording.activities) == sorted(CLEAN.activities)


@pytest.mark.parametrize("notation", ["seconds", "epoch ms", "iso", "zoned"])
def test_labels_as_intervals_in_a_second_file(notation, tmp_path):
    times, names = list(TIMES[notation]), activities(CLEAN)
    intervals = pd.DataFrame(
        {
            "start": [times[0], times[200]],
            "end": [times[100], times[300]],
            "activity": [names[0], names[200]],
        }
    )
    path = saved(tmp_path, table().assign(time=times), "walk.csv")
    _ = saved(tmp_path, intervals, "walk_labels.csv")
    expected = names[:100] + [None] * 100 + names[200:300] + [None] * 100
    assert activities(read_recording(path)) == expected
    assert [activities(recording) for recording in read_recordings(tmp_path)] == [expected]


def test_subjects_come_from_a_column_or_the_path(tmp_path):
    both = saved(
        tmp_path,
        pd.concat([table(labelled=True), table(labelled=True).assign(subject="ann")]),
        "both.csv",
    )
    saved(tmp_path, table(), "user07_walk.csv")
    saved(tmp_path, table(), "bo/monday.csv")
    assert sorted(recording.subject for recording in read_recordings(tmp_path)) == [
        "1",
        "7",
        "ann",
        "bo",
    ]
    assert_clean(read_recording(both, subject="Ann"))
    with pytest.raises(InputError, match=r"holds 2 recordings \(subjects 1, ann\)"):
        read_recording(both)


def test_a_long_file_in_pieces_is_the_whole_file(tmp_path, monkeypatch):
    long = frame(wearer(1, runs=16), labelled=False)
    before, after = (
        timestamps("%Y-%m-%d %H:%M:%S.%f", datetime(2024, 10, 27, hour, 58), long["time"])
        for hour in (2, 1)
    )
    path = saved(tmp_path, long.assign(time=before[:6000] + after[6000:]))
    monkeypatch.setattr("harhmm.data._reader.convert.PIECE_VALUES", 1)
    monkeypatch.setattr("harhmm.data._reader.tables.source._BLOCK", 200_000)
    pieces = [piece for pieces in read_all(path, ReadOptions(), whole=False) for piece in pieces]
    assert len(pieces) > 3
    np.testing.assert_allclose(
        np.concatenate([piece.times for piece in pieces]), long["time"], atol=1e-6
    )
    np.testing.assert_array_equal(
        np.concatenate([piece.samples for piece in pieces]), read_recording(path).samples
    )


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from(
            [
                "1.5,-2,a",
                "-3,4, b ",
                "5,,",
                ",,",
                "",
                "# x,y,z",
                "t,u,v",
                "6,7",
                "8,9,c,",
                '1,2,"d"',
                "2,3,e;",
            ]
        ),
        min_size=1,
        max_size=3,
    )
)
def test_the_fast_block_splitter_agrees_with_the_general_one(lines):
    dialect, block = sniff("t,u,v\n1,2,a\n", ReadOptions()), "\n".join([*lines, ""])
    fast = _split_fast(block, dialect, 7)
    assert fast or not set(lines) <= {"1.5,-2,a", "-3,4, b ", "5,,"}
    if fast:
        general = _split_general(block, dialect, 7)
        assert fast.rows.tolist() == general.rows.tolist()
        assert all(fast.text(column) == general.text(column) for column in range(3))


def with_line(number, text):
    lines = table().to_csv(index=False).splitlines()
    return "\n".join([*lines[: number - 1], text, *lines[number:], ""])


def zipped(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, content)
    return file.getvalue()


BAD = {
    "is empty": "",
    "only a header": "time,acc_x,acc_y,acc_z\n",
    "fewer than two samples": "time,acc_x,acc_y,acc_z\n0.5,0.1,0.2,1.0\n",
    "line 7: acc_y holds 'oops', which is not a number": with_line(7, "0.1,0.2,oops,1,0,0,0"),
    "line 9: has 6 cells": with_line(9, "0.14,0.2,1,0,0,0"),
    "line 9: has 8 cells": with_line(9, "0.14,0,2,0.1,1,0,0,0"),
    "line 9: a quote is not closed": with_line(9, '0.14,0.2,1,0,0,0,"1\n2"'),
    "is JSON only from line 2 on": "// an export\n" + table().to_json(orient="records", indent=1),
    "line 5: acc_x is infinite": with_line(5, "0.06,1e99,0,1,0,0,0"),
    "line 4: time holds '#REF!'": with_line(4, "#REF!,0.1,0,1,0,0,0"),
    "line 1: column 2 holds 'oops'": with_line(1, "-0.02,oops,0.1,1,0,0,0"),
    "line 1 names 8 columns, but the rows have 7": ";Headers, " + table().to_csv(index=False),
    "give the option rate_hz": table().drop(columns="time"),
    "give the option time_unit": table().assign(time=range(400)),
    "01/02/2024 may be day first or month first; give the option date_order": table().assign(
        time=timestamps("01/02/2024 %H:%M:%S.%f")
    ),
    "name them with the option columns": table(labelled=True).to_csv(header=False),
    "all seem to be acc_x": table().rename(columns={"gyro_x": "AccX"}),
    "commas both the separator and the decimal mark": table().to_csv(index=False).replace(".", ","),
    "not a text, Parquet or xlsx": bytes(range(256)) * 9,
    "not a whole gzip": gzip.compress(with_line(2, "").encode())[:-99],
    "not a whole Parquet": b"PAR1" + bytes(99),
    "more than 1,048,576 characters": "x" * 3_000_000,
    "more than 4,096 columns": ("1.5," * 5000 + "\n") * 3,
    "points outside the archive": zipped("../outside.csv", "x"),
}


@pytest.mark.parametrize("message", BAD)
def test_what_cannot_be_read_names_the_file_and_the_cause(message, tmp_path):
    with pytest.raises(InputError, match=f"file.csv: .*{message}"):
        read_recording(saved(tmp_path, BAD[message]))


def test_an_archive_bomb_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("harhmm.data._reader.tables.source.MAX_TEXT_CHARS", 10**6)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_recording(saved(tmp_path, gzip.compress(with_line(2, "").encode() + b"\n" * 10**7)))


def repeated(head, unit, mebibytes):
    """A gzip file that goes on repeating `unit`; of many members, as that is quick to make."""
    member = gzip.compress(unit * ((1 << 20) // len(unit)))
    return gzip.compress(head.encode()) + member * mebibytes


def workbook(row):
    file, book = io.BytesIO(), openpyxl.Workbook()
    book.active.append(["x"])
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace(b"</sheetData>", row + b"</sheetData>")
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


def declared(size):
    """A zip whose list of files gives this size. To unpack it would be another error."""
    content = zipped("a.csv", "x")
    at = content.rindex(b"PK\x01\x02") + 24
    return content[:at] + size.to_bytes(4, "little") + content[at + 4 :]


ROWS = with_line(2, "")
PAST_A_LIMIT = {
    "gzipped empty lines": (lambda: repeated(ROWS, b"\n", 1024), "600 times its size"),
    "gzipped rows": (
        lambda: repeated("x,y,z,t (s)\n", b"0,0,1,1\n", 1024),
        "600 t",
    ),
    "empty lines": (lambda: ROWS + "\n" * 17_000_000, "of empty lines and comments"),
    "long comments": (lambda: repeated(ROWS, b"#" * 999 + b"\n", 500), "of empty lines and comm"),
    "only comments": (lambda: "# a\n" * 100_000, "up to line 3,000; see the option skip_rows"),
    "an endless line": (lambda: ROWS.encode() + b"caf\xe9 " * 400_000, "1,048,576 characters"),
    "columns": (lambda: "1 " * 400_000 + "\n", "4,096 columns"),
    "gzipped JSON": (lambda: repeated('{"x": [', b"0,", 1024), "100 times its size"),
    "JSON of many names": (lambda: json.dumps([{"a": {n: 1}} for n in range(50_000)]), "4,096 col"),
    "JSON with a long row": (lambda: json.dumps([[1] * 50_000] + [[1]] * 50_000), "4,096 col"),
    "JSON of many lists": (lambda: json.dumps({n: [[1]] for n in range(50_000)}), "1,000 lists"),
    "deep JSON": (lambda: "[" + '{"a":' * 500 + "1" + "}" * 500 + "]", "nested more than 32"),
    "a zip": (lambda: declared(1 << 30), "600 times its size"),
    "a zip in a zip": (lambda: zipped("inner.zip", declared(1 << 30)), "600 times its size"),
    "a zip's list of files": (
        lambda: zipped("a.csv", "x")[:-10] + (1 << 27).to_bytes(4, "little") + bytes(6),
        "200,000 files",
    ),
    "a sheet's columns": (lambda: workbook(b'<row><c r="XFD2"><v>1</v></c></row>'), "4,096 col"),
    "a sheet's rows": (lambda: workbook(b'<row r="2000000000"/>'), "1,048,576 rows"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PAST_A_LIMIT)
def test_past_a_limit_the_refusal_comes_within_seconds(kind, tmp_path):
    content, message = PAST_A_LIMIT[kind]
    path, start = saved(tmp_path, content()), time.process_time()
    with pytest.raises(InputError, match=f"file.csv: .*{message}"):
        read_recording(path)
    assert time.process_time() - start < 10


def test_parquet_of_too_many_values_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("harhmm.data._reader.tables.source.MAX_TEXT_CHARS", 1000)
    table().to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="unpacks to more than"):
        read_recording(tmp_path / "a.parquet")


def test_a_spreadsheets_million_empty_rows_are_within_the_limits(tmp_path):
    content = table().to_csv(index=False) + ",,,,,,\n" * (1 << 20)
    assert_clean(read_recording(saved(tmp_path, gzip.compress(content.encode()))))


def test_options_settle_what_is_ambiguous(tmp_path):
    counted = saved(tmp_path, table().assign(time=range(400)))
    assert_clean(read_recording(counted, rate_hz=50))
    dated = saved(tmp_path, table().assign(time=timestamps("01/02/2024 %H:%M:%S.%f")))
    assert (
        read_recording(dated, date_order="mdy").clock.show(np.zeros(1))[0].startswith("2024-01-02")
    )
    foreign = saved(
        tmp_path,
        table()
        .rename(columns={"time": "czas", "acc_x": "przód"})
        .assign(tętno=70)
        .to_csv(index=False)
        .encode("cp1250"),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        recording = read_recording(
            foreign, encoding="cp1250", columns="czas=time,przód=acc_x,tętno=pulse"
        )
    assert_clean(recording)
    assert recording.channels[6:] == ("pulse",)


def test_the_format_of_the_manual_needs_one_row(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    toy = ModuleType("toy")
    exec(re.search(r"file=toy.py\n(.*?)```", page, re.DOTALL)[1], vars(toy))
    row = eval(re.search(r'(Format\("toy".*\)),', page)[1], vars(formats) | {"toy": toy})
    monkeypatch.setattr(formats, "FORMATS", [row, *formats.FORMATS])
    rows = np.column_stack([np.arange(100) / 32, np.tile([0.0, 0.5, 1.0], (100, 1))]).astype("<f4")
    (path := tmp_path / "a.toy").write_bytes(b"TOY1" + rows.tobytes())
    with pytest.warns(UserWarning, match="a.toy: the option separator does not apply"):
        recording = read_recording(path, separator=";")
    np.testing.assert_array_equal(recording.samples, rows[:, 1:])
    assert recording.rate_hz == 32
    assert recording.units == ("g", "g", "g")
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match=r"a\.toy: its last row is cut off"):
        read_recording(path)
