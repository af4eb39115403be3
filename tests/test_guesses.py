"""Ordinary files: what the reader guesses, it says; and a refusal shows what would work."""

import json
import shlex
import warnings
import zipfile
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from synthetic import frame, wearer, write

from harhmm import InputError, read_recording, read_recordings
from harhmm.data import as_in_file, write_eaf
from harhmm.evaluation import plots
from harhmm.evaluation._png import png
from harhmm.features import Framer

AXES = ["acc_x", "acc_y", "acc_z"]


def walk(times):
    waves = 0.3 * np.sin(2 * np.pi * 1.8 * times[:, None] + np.arange(3))
    return pd.DataFrame((waves + np.array([0, 1, 0])).round(4), columns=AXES).assign(time=times)


def read(source, **options):
    with warnings.catch_warnings(record=True, action="always") as notes:
        recording = read_recording(source, **options)
    return recording, "\n".join(str(note.message) for note in notes)


@pytest.mark.parametrize(
    ("stamps", "rate", "said"),
    [
        (np.arange(70) * 1.0006 + 0.2, 1, "read in s"),
        (np.arange(70) * 60, 1 / 60, "read in s"),
        (np.arange(70) * 60 + 1_700_000_000, 1 / 60, "read in s"),
        (np.arange(70) * 20, 50, "read in ms"),
        (np.arange(70) * 20_000, 50, "read in us"),
        (np.arange(70) / 3000, 3000, "read in s"),  # in truth minutes
        (np.arange(70) * 0.02, 50, None),
        (np.arange(70) * 20 + 1_700_000_000_000, 50, None),
    ],
)
def test_a_unit_of_time_that_is_in_doubt_is_said(stamps, rate, said):
    table = walk(np.arange(70) / 50).assign(time=stamps)
    recording, notes = read(table)
    assert recording.rate_hz == pytest.approx(rate, rel=0.01)
    assert (said in notes and "time_unit" in notes) if said else not notes


@pytest.mark.parametrize(
    ("parts", "rate"),
    [
        ([(50, 0.18), (7, 0.01), (58, 0.18)], 5.556),
        ([(90, 0.18), (20, 0.01)], 5.556),
        ([(60, 0.01), (20, 0.18)], 100),
    ],
)
def test_the_stamps_of_a_rate_that_changes_are_true(parts, rate):
    times = np.concatenate(
        [np.full(round(seconds / step), step) for seconds, step in parts]
    ).cumsum()
    recording, notes = read(walk(times))
    np.testing.assert_allclose(recording.times, times)
    assert recording.rate_hz == pytest.approx(rate, rel=0.01)
    assert "its rate changes" in notes
    framer = Framer(3, recording.rate_hz, 20, 100, 100)
    frames = framer.push(recording.times, recording.samples) + framer.close()
    swings = np.concatenate([part.windows for part in frames]).std(2)
    np.testing.assert_allclose(swings, 0.3 / np.sqrt(2), rtol=0.15)


@pytest.mark.parametrize(
    ("line", "header"),
    [
        ("{stamp} ax={0},ay={1},az={2}", "booting\n"),
        ("{stamp} -> AccX: {0}\tAccY: {1}\tAccZ: {2}", ""),
        ("t={ms};ax={0};ay={1};az={2};", ""),
        ("{stamp} -> {0},{1},{2}", "09:29:59.000 -> sensor ready\n"),
        ("{stamp} -> {0}\t{1}\t{2}", "09:29:59.000 -> ax\tay\taz\n"),
    ],
)
def test_a_serial_log_is_read(line, header, tmp_path):
    values = walk(np.arange(400) / 20)[AXES].to_numpy()
    lines = (
        line.format(*row, stamp=f"09:30:{n / 20:06.3f}", ms=50 * n) for n, row in enumerate(values)
    )
    (file := tmp_path / "log.txt").write_text(header + "\n".join(lines) + "\n")
    recording, _ = read(file)
    assert recording.rate_hz == 20
    np.testing.assert_allclose(recording.samples, values, rtol=1e-6)


def test_a_serial_log_whose_lines_take_turns_is_refused(tmp_path):
    (file := tmp_path / "log.txt").write_text("ax=0.1,ay=1.0,az=0.2\ngx=5.0,gy=7.5,gz=1.0\n" * 200)
    with pytest.raises(InputError, match="needs the same names in each line"):
        read_recording(file, rate_hz=20)


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_loggers_messages_are_left_out_with_a_note(separator, tmp_path):
    lines = walk(np.arange(400) / 20).to_csv(index=False, sep=separator).splitlines()
    (file := tmp_path / "log.csv").write_text(
        "\n".join([*lines[:99], "low battery", *lines[99:], "disconnected\n"])
    )
    recording, notes = read(file)
    assert len(recording) == 400
    assert "line 100, 'low battery', is no row, and was left out, like 1 later line" in notes


@pytest.mark.parametrize("statistics", [("fft", "mean", "stDev"), ("mean", "std")])
def test_statistics_of_windows_are_no_sensor(statistics):
    names = [f"{axis}_{statistic}" for axis in AXES for statistic in statistics]
    table = pd.DataFrame(
        np.random.default_rng(0).uniform(0.4, 0.7, (40, len(names))), columns=names
    )
    assert not set(read_recording(table, rate_hz=20).channels) & set(AXES)


@pytest.mark.parametrize(
    ("name", "steady", "sensor"),
    [
        ("Linear Accelerometer", 0.9, "linacc"),
        ("linear_acceleration", 0.6, "linacc"),
        ("linear_acceleration", 1, "acc"),
    ],
)
def test_a_swing_is_not_taken_for_gravity(name, steady, sensor, tmp_path):
    table = walk(np.arange(500) / 50)
    table[AXES] = 9.81 * (table[AXES] - [0, 1 - steady, 0])
    table.set_axis(["X (m/s^2)", "Y (m/s^2)", "Z (m/s^2)", "Time (s)"], axis=1).to_csv(
        file := tmp_path / f"{name}.csv", index=False
    )
    assert read(file)[0].channels[0] == f"{sensor}_x"


@pytest.mark.filterwarnings("ignore:.*has no unit")
@pytest.mark.parametrize("options", [{}, {"units": "acc=m/s^2"}])
def test_a_file_without_gravity_is_told_what_to_record(options, recognizer):
    table = frame(wearer(1, runs=1), labelled=False).assign(
        **walk(np.arange(750) / 50)[AXES] * 5 - [0, 5, 0]
    )
    with pytest.raises(InputError, match="record the total acceleration") as refusal:
        recognizer.predict(table, **options)
    assert "unit" not in str(refusal.value)


@pytest.mark.parametrize(
    "command",
    [
        "inspect",
        "predict {model}",
        "evaluate {model}",
        "adapt {model} --out me",
        "align {model} --out a.csv",
        "train",
    ],
)
@pytest.mark.parametrize("times", [None, np.arange(1000) // 999, "Tuesday"])
def test_a_refusal_shows_a_command_that_works(
    command, times, model_file, harhmm, tmp_path, monkeypatch, no_pictures
):
    monkeypatch.chdir(tmp_path)
    table = frame(wearer(1, runs=4, seconds=5)).assign(time=times)
    table.dropna(axis=1).to_csv("my walk.csv", index=False)
    training = ["data=table", "model=lda", "features=basic", "protocol=all"]
    more = [*training, "data.path=my walk.csv"] if command == "train" else ["my walk.csv"]
    code, _, errors = harhmm(*command.format(model=model_file).split(), *more)
    assert code == 1
    program, *example = shlex.split(errors.partition("For example: ")[2])
    assert program == "harhmm"
    assert harhmm(*example)[0] == 0


@pytest.mark.parametrize("header", [True, False])
def test_a_file_of_samples_is_a_recording_whatever_its_name(header, tmp_path):
    table = walk(np.arange(100) / 50)[["time", *AXES]]
    for name in ("anna", "bob_daily_activities"):
        table.to_csv(tmp_path / f"{name}.csv", index=False, header=header)
    (tmp_path / "carl_labels.csv").write_text("start,end,activity\n0,1,sit\n")
    with pytest.warns(UserWarning, match="passed over carl_labels.csv"):
        assert len(list(read_recordings(tmp_path))) == 2


@pytest.mark.parametrize("in_header", [True, False])
def test_two_devices_in_two_files_keep_their_places(in_header, tmp_path):
    files = []
    for number, place in enumerate(("wrist", "thigh")):
        table = walk(np.arange(100) / 50).rename(
            columns={a: f"{place}_{a}" for a in AXES if in_header}
        )
        table.iloc[:, 0] += number
        table.to_csv(file := tmp_path / f"ann_{number if in_header else place}.csv", index=False)
        files.append(file)
    recording = read(files, units="acc=g")[0]
    assert recording.channels == tuple(f"{p}_{axis}" for p in ("thigh", "wrist") for axis in AXES)
    np.testing.assert_allclose(recording.samples[:, 0] - recording.samples[:, 3], 1, atol=1e-6)


def test_notes_name_a_file_by_its_place_in_the_archive(tmp_path):
    with zipfile.ZipFile(file := tmp_path / "export.zip", "w") as archive:
        archive.writestr("Raw Data.csv", walk(np.arange(100) / 50).to_csv(index=False))
        archive.writestr(
            "meta/time.csv", "event,experiment time,system time\nSTART,0.0,1.7e9\nPAUSE,2.0,1.8e9\n"
        )
    assert read(file)[1] == f"{file}/meta/time.csv: has no columns such as acc_x; passed over"


@pytest.mark.parametrize("kind", ["xlsx", "title", "sep"])
def test_an_order_comes_in_every_form_of_other_labels(kind, tmp_path):
    file = tmp_path / f"order.{'xlsx' if kind == 'xlsx' else 'csv'}"
    if kind == "xlsx":
        pd.DataFrame({"activity": ["sit", "walk", "sit"]}).to_excel(file, index=False)
    else:
        file.write_text(
            {"title": "Protocol of day 1\n\n", "sep": "sep=;\n"}[kind]
            + "activity\nsit\nwalk\nsit\n"
        )
    recording = read_recording(walk(np.arange(100) / 50), labels=file, label_kind="order")
    assert [recording.activities[code] for code in recording.rough_labels.labels] == [
        "sit",
        "walk",
        "sit",
    ]


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%a %d %b %Y %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%H:%M:%S.%f",
        None,
    ],
)
def test_label_studio_gets_times_as_the_file_spells_them(pattern):
    table = walk(np.arange(100) / 50)
    moments = pd.Timestamp(datetime(2024, 3, 20, 15)) + pd.to_timedelta(np.arange(100) * 20, "ms")
    table = table.assign(time=moments.strftime(pattern)) if pattern else table[AXES]
    recording = read_recording(table, rate_hz=50)
    assert as_in_file(recording, recording.times[[60]]) == [table["time"][60] if pattern else 60]


@pytest.mark.filterwarnings("ignore:.*read as intervals")
def test_align_takes_a_folder(model_file, harhmm, tmp_path):
    (folder := tmp_path / "data").mkdir()
    for number in (1, 2):
        write(wearer(number, runs=2), folder / f"s{number}.csv")
    for name in ("out.csv", "out.json", "out.eaf"):
        assert harhmm("align", model_file, folder, "--out", tmp_path / name)[0] == 0
    assert [Path(name).stem for name in pd.read_csv(tmp_path / "out.csv")["recording"]] == [
        "s1",
        "s1",
        "s2",
        "s2",
    ]
    assert [
        task["data"]["csv_url"] for task in json.loads((tmp_path / "out.json").read_text())
    ] == ["s1.csv", "s2.csv"]
    assert sorted(file.name for file in tmp_path.glob("*.eaf")) == ["out.eaf", "out_2.eaf"]


def test_an_elan_file_is_well_formed_for_any_name_and_describes_its_constraint(tmp_path):
    segments = pd.DataFrame({"activity": ["\x1b[32mwalk"], "confidence": [0.9]})
    write_eaf(segments, np.array([0.0]), np.array([5.0]), file := tmp_path / "walk.eaf")
    tree = ElementTree.parse(file)
    assert tree.findtext(".//ANNOTATION_VALUE") == "\ufffd[32mwalk"
    assert tree.find("CONSTRAINT").get("DESCRIPTION")


def test_characters_that_no_font_has_get_one_note():
    figure = plots.transitions(
        pd.DataFrame(np.eye(2), *[["\U00020000\U00020001", "\U00020002"]] * 2)
    )
    with warnings.catch_warnings(record=True, action="always") as notes:
        png(figure)
    assert [str(note.message)[:20] for note in notes] == ["the plots show boxes"]


@pytest.mark.parametrize(("name", "ticks", "bits"), [("micros", 10**6, 32), ("millis", 1000, 16)])
def test_a_counter_that_starts_again_keeps_the_order_of_the_rows(name, ticks, bits):
    table = walk(np.arange(1500) / 50)
    stamps = (2**bits - 15 * ticks + np.arange(1500) * ticks // 50) % 2**bits
    recording, notes = read(table[AXES].assign(**{name: stamps}))
    np.testing.assert_allclose(recording.times, table["time"], atol=1e-6)
    np.testing.assert_allclose(recording.samples, table[AXES], atol=1e-6)
    assert "starts again" in notes


def test_labels_within_a_gap_and_rows_that_are_too_far_apart_get_a_note(tmp_path):
    (labels := tmp_path / "labels.csv").write_text("start,end,activity\n0,30,sit\n")
    times = np.r_[np.arange(750), np.arange(2250, 3000)] / 50
    assert "about 15 s of its labels lie in gaps" in read(walk(times), labels=labels)[1]
    times = np.r_[np.arange(64.0), 64 + np.arange(1000) / 50]
    assert "for 64 s its rows lie about 1 s apart" in read(walk(times))[1]


def test_the_example_for_a_file_without_a_header_has_its_width(harhmm, tmp_path):
    table = walk(np.arange(200) / 50)[["time", *AXES]]
    table.insert(1, "device", 7)
    table.assign(battery=80).to_csv(file := tmp_path / "log.csv", index=False, header=False)
    example = shlex.split(
        harhmm("inspect", file, "--rate-hz", "50")[2].partition("For example: ")[2]
    )
    assert example[-1] == "time,-,acc_x,acc_y,acc_z,-"
    assert harhmm(*example[1:])[0] == 0
