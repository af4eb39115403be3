"""Unfamiliar files: what they state outranks their values, and nothing is dropped silently."""

import io
import json
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import CHANNELS, frame, wearer, write
from test_reader import CLEAN, G, assert_clean, saved, table

from harhmm import InputError, read_recording, read_recordings
from harhmm.features import extractor_from, match_recording

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TIMES = np.arange(600) / 50
DOWN = np.tile([0.0, -0.6, -0.8], (600, 1))


def motion(size, hertz=1.7):
    waves = np.sin(2 * np.pi * hertz * TIMES[:, None] * [1, 2, 0.5] + [0, 1, 2])
    return size * (waves + 0.05 * np.random.default_rng(0).normal(size=waves.shape))


def columns(times=TIMES, **sensors):
    named = {f"{n}{a}": v[:, i] for n, v in sensors.items() for i, a in enumerate("XYZ")}
    return pd.DataFrame({"time": times} | named)


def bare(values, times=TIMES):
    return columns(times, **{"": values})


def sensor(recording, stem):
    axes = [recording.channels.index(f"{stem}_{axis}") for axis in "xyz"]
    return recording.samples[:, axes], recording.units[axes[0]]


def assert_sensor(recording, stem, values, unit):
    found = sensor(recording, stem)
    assert found[1] == unit
    np.testing.assert_allclose(found[0], values, atol=1e-4 * np.abs(values).max())


def notes_of(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        recordings = list(read_recordings(source, **options))
    return recordings, "\n".join(str(note.message) for note in caught)


SIDE_FILES = {
    "Metadata.csv": "version,device name,sensors,sampleRateMs\n3,Phone,Gravity|Gyroscope,10|10\n",
    "Magnetometer.csv": "time,z,y,x\n0,0,0,0\n",
    "Annotation.csv": "who,what\nnobody,nothing\n",
    "info.json": '{"device": "phone", "rate": 50',
    "notes.txt": "1,2,3\n4,5\n6,7,8,9\n",
    "Orientation.csv": bare(DOWN),
    "photo.jpg": b"\xff\xd8\xff",
}


@settings(max_examples=60, phases=["generate"])
@given(
    vigour=st.floats(0.02, 2.5),
    bias=st.floats(0, 1),
    unit=st.sampled_from(["g", "m/s^2"]),
    burst=st.sampled_from([1, 2, 5, 25]),
    tick=st.sampled_from([0, 0.001]),
    layout=st.sampled_from(["total", "linear", "total and gravity", "look-alikes"]),
    apart=st.booleans(),
    others=st.sets(st.sampled_from(list(SIDE_FILES))),
)
def test_vigorous_motion_in_bursts_among_side_files(
    tmp_path_factory, vigour, bias, unit, burst, tick, layout, apart, others
):
    one = {"g": 1, "m/s^2": G}[unit]
    linear, gravity = one * (motion(vigour) + min(bias, vigour) * np.eye(3)[0]), one * DOWN
    sensors = {
        "total": {"Accelerometer": linear + gravity},
        "linear": {"Accelerometer": linear, "Gravity": gravity},
        "total and gravity": {"Accelerometer": linear + gravity, "Gravity": gravity},
        "look-alikes": {"Acceleration": linear, "Accelerometer": linear + gravity},
    }[layout]
    rows, folder = np.arange(600), tmp_path_factory.mktemp("export")
    stamps = TIMES[rows // burst * burst] + tick * (rows % burst)
    files = {f"{name}.csv": bare(values, stamps) for name, values in sensors.items()}
    for name, content in (files if apart else {"all.csv": columns(stamps, **sensors)}).items():
        saved(folder, content, name)
    for name in others:
        saved(folder, SIDE_FILES[name], name)
    (recording,), notes = notes_of(folder)
    assert recording.rate_hz == 50
    np.testing.assert_allclose(recording.times, TIMES, atol=1e-6)
    if not sensor(recording, "acc")[1]:  # the values are ambiguous, so the option must decide
        assert vigour > 0.9
        assert "the option units" in notes
        recording = read_recording(folder, units=unit)
    assert_sensor(recording, "acc", linear + gravity, unit)


def test_a_name_that_the_user_gives_is_kept(tmp_path):
    path = saved(tmp_path, columns(p=motion(0.2), gravity=DOWN))
    recording = read_recording(path, columns="pX=acc_x,pY=acc_y,pZ=acc_z")
    assert_sensor(recording, "acc", motion(0.2), "")
    assert "linacc_x" not in recording.channels


def test_files_of_one_layout_tell_each_others_units(tmp_path):
    spinning = np.stack([np.sin(9 * TIMES), 0 * TIMES, np.cos(9 * TIMES)], 1) + motion(0.3)
    wild = saved(tmp_path, columns(acc=spinning, gyro=motion(18)), "s1.csv")
    with pytest.raises(InputError, match="may be rad/s or deg/s; say which with the option units"):
        read_recording(wild)
    assert read_recording(wild, units="gyro=rad/s").units[::3] == ("", "rad/s")
    saved(tmp_path, columns(a=G * DOWN + motion(3), g=motion(200)), "s0_another_logger.csv")
    saved(tmp_path, columns(acc=DOWN + motion(0.3), gyro=motion(2)), "s2.csv")
    units = [recording.units[::3] for recording in read_recordings(tmp_path)]
    assert units == [("m/s^2", "deg/s"), ("g", "rad/s"), ("g", "rad/s")]
    saved(tmp_path, columns(acc=G * DOWN + motion(3), gyro=motion(200)), "s3.csv")
    with pytest.raises(InputError, match=r"s1\.csv: gyro has no unit"):
        list(read_recordings(tmp_path))
    kept = [recording.units[0] for recording in read_recordings(tmp_path, skip_unreadable=True)]
    assert kept == ["m/s^2", "g", "m/s^2"]


@pytest.mark.parametrize(
    ("name", "title", "unit"),
    [
        ("a.csv", "# Units: m/s^2\n", "m/s^2"),
        ("a.csv", "Acceleration in mg\n", "mg"),
        ("acc_mg.csv", "", "mg"),
        ("a.csv", "Accelerometer range: 8 mg\nWeight (mg): 70\n", "g"),
    ],
)
def test_a_stated_unit_outranks_the_values(name, title, unit, tmp_path):
    path = saved(tmp_path, title + bare(DOWN + motion(0.1)).to_csv(index=False), name)
    assert read_recording(path).units[0] == unit
    assert read_recording(path, units="ft/s^2").units[0] == "ft/s^2"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("b.csv", bare(DOWN).assign(W=0.0).to_csv(index=False)),
        ("quaternion.csv", bare(DOWN).to_csv(index=False)),
        ("orientation.txt", bare(DOWN).to_csv(index=False, header=False)),
        ("b.csv", bare(DOWN).to_csv(index=False, header=["time", "x (deg)", "y (deg)", "z (deg)"])),
        ("b.csv", columns(pressure=1000 * DOWN).to_csv(index=False)),
    ],
)
def test_other_quantities_are_never_acceleration(name, content, tmp_path):
    saved(tmp_path, table(), "a.csv")
    saved(tmp_path, content, name)
    (recording,), notes = notes_of(tmp_path)
    assert_clean(recording)
    assert f"{name}: " in notes


def test_names_in_a_comment_and_the_sensor_in_the_files_name(tmp_path):
    for name, unit, values in (("acc", "m/s^2", G * DOWN), ("gyro", "rad/s", motion(30))):
        above = f"#timestamp(ns),x,y,z({unit})\n" + "#Field: none\n" * 12 + "\n@DATA\n"
        rows = bare(values, np.arange(600) * 20_000_000).to_csv(index=False, header=False)
        saved(tmp_path, above + rows, f"WLK_{name}_1_1.txt")
    assert_sensor(recording := read_recording(tmp_path), "gyro", motion(30), "rad/s")
    assert recording.rate_hz == 50


def test_a_long_table_of_codes_and_devices(tmp_path, monkeypatch):
    monkeypatch.setattr("harhmm.data._reader.tables.source._FIRST_BLOCK", 5000)
    parts = {(0, 1): DOWN + motion(0.2), (1, 1): motion(90), (0, 2): motion(0.1) - DOWN}
    rows = pd.concat(
        bare(values).assign(**{"Sensor Type": kind, "Sensor ID": device})
        for (kind, device), values in parts.items()
    ).to_csv(index=False)
    with pytest.raises(InputError, match=r"'Sensor Type' holds the codes 0, 1.*sensor_codes"):
        read_recording(saved(tmp_path, rows))
    for recording in (
        read_recording(saved(tmp_path, rows), sensor_codes="0=acc,1=gyro"),
        read_recording(saved(tmp_path, "% Accelerometer = 0\n% Gyroscope = 1\n" + rows)),
    ):
        assert_sensor(recording, "sensor1_acc", parts[0, 1], "g")
        assert_sensor(recording, "sensor1_gyro", parts[1, 1], "deg/s")
        assert_sensor(recording, "sensor2_acc", parts[0, 2], "g")


def test_a_device_that_is_swapped_stays_one_sensor(tmp_path):
    assert_clean(
        read_recording(saved(tmp_path, table().assign(device=np.repeat(list("abab"), 100))))
    )


def test_rows_that_share_a_stamp_are_kept_and_dropped_ones_are_counted(tmp_path):
    shared = CLEAN.times.copy()
    shared[50::50] = shared[49:-1:50]
    assert_clean(read_recording(saved(tmp_path, table().assign(time=shared))))
    content = table(labelled=True).iloc[[*range(400), 7, 9]].astype({"time": object})
    content.iloc[20:23, 1], content.iloc[30, 0] = "", "l"
    (recording,), notes = notes_of(saved(tmp_path, content))
    assert len(recording) == 396
    for note in ("line 22: has no time; 3 rows", "2 repeated rows", "subject 'l' has 1 row"):
        assert note in notes


def test_pauses_between_long_runs_are_no_bursts(tmp_path):
    times = TIMES + 50 * (np.arange(600) // 100)
    recording = read_recording(saved(tmp_path, bare(DOWN + motion(0.1), times)))
    np.testing.assert_allclose(recording.times, times, atol=1e-6)


def test_an_option_is_obeyed_or_remarked_on(tmp_path):
    path = saved(tmp_path, table().assign(time=CLEAN.times / 4))
    (recording,), notes = notes_of(path, rate_hz=50, units="mag=uT")
    assert_clean(recording)
    assert "stamps show 200 Hz" in notes
    assert "has no mag" in notes
    assert "option separator does not apply" in notes_of(table(), separator=";")[1]


@pytest.mark.parametrize(
    ("above", "time"),
    [("// Update Rate: 50.0Hz", ""), ("@ Sampling Time: 20ms", ""), ("dt (s): 0.02", 0)],
)
def test_a_rate_above_a_time_column_that_says_nothing(above, time, tmp_path):
    text = f"{above}\n" + table().assign(time=time).to_csv(index=False, sep="\t")
    assert_clean(read_recording(saved(tmp_path, text)))


def test_a_start_and_a_rate_as_bare_numbers(tmp_path):
    counts = (64 * CLEAN.samples[:, :3]).round().astype(int)
    above = "1700000000.0, 1700000000.0, 1700000000.0\n32.0, 32.0, 32.0\n"
    rows = pd.DataFrame(counts).to_csv(index=False, header=False)
    recording = read_recording(saved(tmp_path, above + rows, "ACC.csv"))
    assert_sensor(recording, "acc", counts / 64, "g")
    assert (recording.rate_hz, recording.clock.show(recording.times)[32]) == (32, 1_700_000_001)


def test_raw_counts_and_their_scale(tmp_path):
    counts = (256 * (DOWN + motion(0.2))).round(), motion(500).round()
    path = saved(tmp_path, columns(acc=counts[0], gyro=counts[1]))
    assert set(read_recording(path).units) == {"counts"}
    recording = read_recording(path, units="acc=1/256 g,gyro=0.061 deg/s")
    assert_sensor(recording, "acc", counts[0] / 256, "g")
    assert_sensor(recording, "gyro", counts[1] * 0.061, "deg/s")


@pytest.mark.parametrize(
    "header",
    [
        "Format=7,1001,,,Lumbar,,,1002,,,Chest,,\nTime" + ",Accelerometer,,,Gyroscope,," * 2
        + "\n" + ",X,Y,Z" * 4,
        ",".join(["", *["lumbar"] * 6, *["chest"] * 6]) + "\n" + ",acc,acc,acc,gyro,gyro,gyro" * 2
        + "\ntime" + ",x,y,z" * 4 + "\nus" + ",g,g,g,rad/s,rad/s,rad/s" * 2,
    ],
)  # fmt: skip
def test_a_header_of_several_rows(header, tmp_path):
    acc = DOWN + motion(0.2)
    content = columns(np.arange(600) * 20_000, a=acc, b=motion(1), c=-acc, d=motion(2))
    rows = content.to_csv(index=False, header=False)
    recording = read_recording(saved(tmp_path, f"{header}\n{rows}"))
    assert_sensor(recording, "lumbar_acc", acc, "g")
    assert_sensor(recording, "chest_gyro", motion(2), "rad/s")
    assert recording.rate_hz == 50


def test_a_row_of_units_with_other_quantities(tmp_path):
    header, rows = table().assign(warmth=25, air=100, q=1).to_csv(index=False).split("\n", 1)
    text = f"{header}\ns,g,g,g,deg/s,deg/s,deg/s,deg C,kPa,\n{rows}"
    assert_clean(read_recording(saved(tmp_path, text)), units=("g",) * 3 + ("deg/s",) * 3)


def test_a_devices_id_is_no_part_of_a_channel(tmp_path):

    for device in ("AB12", "CDEF"):
        content = columns(LN_Accel_=DOWN + motion(0.1), WR_Accel_=motion(0.3) - DOWN)
        recording = read_recording(saved(tmp_path, content.add_prefix(f"Shimmer_{device}_")))
        assert recording.channels[::3] == ("ln_acc_x", "wr_acc_x")
    stored = tuple(f"shimmer_ab_12_{name}" for name in recording.channels)
    extractor = extractor_from(
        {
            "channels": stored,
            "units": ("g",) * 6,
            "rate_hz": 50,
            "bank": "basic",
            "size": 128,
            "hop": 64,
            "with_gravity": ("shimmer_ab_12_ln_acc", "shimmer_ab_12_wr_acc"),
        }
    )
    assert match_recording(extractor, recording)[0] == list(range(6))


def axes(values):
    return [dict(zip("xyz", row, strict=True)) for row in values.tolist()]


ACC, GYRO, STAMPS = CLEAN.samples[:, :3], CLEAN.samples[:, 3:], list(range(0, 8000, 20))
ROWS = list(zip(STAMPS, axes(ACC), axes(GYRO), strict=True))
DOCUMENTS = {
    "flat": table().to_dict("records"),
    "columns": table().to_dict("list"),
    "nested": {"data": [{"t": t, "acc": a, "gyro": list(g.values())} for t, a, g in ROWS]},
    "a list for each sensor": {
        "accelerometer": [{"t": t} | a for t, a, _ in ROWS],
        "gyroscope": [{"t": t} | g for t, _, g in ROWS],
    },
    "long": [
        {"sensor": name, "time": str(t)} | values
        for t, a, g in ROWS
        for name, values in (("Accelerometer", a), ("Gyroscope", g))
    ],
    "packets": [
        {"timestamp": STAMPS[n], "acc": axes(ACC[n : n + 8]), "gyro": GYRO[n : n + 8].tolist()}
        for n in range(0, 400, 8)
    ],
    "packets of columns": [
        {"timestamp": STAMPS[n]} | table().iloc[n : n + 8, 1:].to_dict("list")
        for n in range(0, 400, 8)
    ],
    "rows and names": {
        "interval_ms": 20,
        "sensors": [{"name": name} for name in CHANNELS],
        "values": CLEAN.samples.tolist(),
    },
}


@pytest.mark.parametrize("layout", DOCUMENTS)
def test_json(layout, tmp_path):
    document = DOCUMENTS[layout]
    assert_clean(read_recording(saved(tmp_path, json.dumps(document, indent=1))))
    if isinstance(document, list):
        assert_clean(read_recording(saved(tmp_path, "\n".join(map(json.dumps, document)))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x89HDF\r\n", "an HDF5 file"),
        (b"MATLAB 5.0 MAT-file", "a MATLAB file"),
        (b"\x0e\x10\0\0\0\0\0\0.FIT", "a FIT file"),
        (b'<?xml version="1.0"?><a/>', "is XML"),
        (b'{"a": [{"x": 1}', "not whole JSON"),
        (b'{"a": 1}', "is JSON without"),
    ],
)
def test_what_is_not_read_is_refused_by_its_name(content, message, tmp_path):
    with pytest.raises(InputError, match=rf"file\.csv: {message}"):
        read_recording(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("ходьба", "cp1251"), ("歩く", "shift_jis"), ("走", "gbk"), ("chůze", "cp1250"),
     ("leżący", "cp1250"), ("koşma", "cp1254"), ("τρέξιμο", "cp1253")],
)  # fmt: skip
def test_other_code_pages_are_refused_until_named(label, encoding, tmp_path):
    path = saved(tmp_path, table().assign(activity=label).to_csv(index=False).encode(encoding))
    with pytest.raises(InputError, match="give the option encoding"):
        read_recording(path)
    assert read_recording(path, encoding=encoding).activities == (label,)


@pytest.mark.parametrize("label", ["Fußgänger", "allongée à côté", "løb", "natação", "año m/s²"])
def test_western_code_pages_are_read(label, tmp_path):
    path = saved(tmp_path, table().assign(activity=label).to_csv(index=False).encode("cp1252"))
    assert read_recording(path).activities == (label,)


def test_a_code_page_that_passes_for_utf_8_gets_a_note(tmp_path):
    text = table().assign(activity="币截炒按").to_csv(index=False)
    assert (
        "looks garbled; see the option encoding" in notes_of(saved(tmp_path, text.encode("gbk")))[1]
    )
    assert not notes_of(saved(tmp_path, text))[1]


def test_a_stream_adds_gravity_as_a_file_does(harhmm, model_file, monkeypatch):
    recording, answers = wearer(7), []
    linear = recording.samples[:, :3] - [0.0, -0.6, -0.8]
    down = np.resize(DOWN, linear.shape)
    apart = columns(
        recording.times, acceleration=linear, gravity=down, gyro=recording.samples[:, 3:]
    )
    for content in (frame(recording, labelled=False), apart):
        text = content.to_csv(index=False).encode()
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(text)))
        lines = harhmm("stream", model_file)[1].splitlines()
        answers.append([json.loads(line)["activity"] for line in lines])
    assert answers[0] == answers[1]
    assert len(set(answers[0])) == 4


@pytest.mark.usefixtures("no_pictures")
def test_all_unusable_files_are_listed_before_training_or_skipped(harhmm, wearers, tmp_path):
    warnings.simplefilter("always")
    (folder := tmp_path / "files").mkdir()
    for recording in wearers[:3]:
        write(recording, folder / f"s{recording.subject}.csv")
    saved(folder, frame(wearers[3]).drop(columns=list(CHANNELS[3:])), "s4.csv")
    saved(folder, frame(wearers[4]).to_csv(index=False).replace("0.02,", "oops,", 1), "s5.csv")
    arguments = (
        "train",
        "data=table",
        f"data.path={folder}",
        "model=lda",
        "features=basic",
        f"out={tmp_path / 'run'}",
    )
    code, _, errors = harhmm(*arguments)
    assert code == 1
    assert "2 files cannot be used (the option skip_unreadable" in errors
    assert [line.split(": ")[0][-6:] for line in errors.splitlines()[-2:]] == ["s4.csv", "s5.csv"]
    code, output, errors = harhmm(*arguments, "data.skip_unreadable=true")
    assert (code, errors.count("; skipped")) == (0, 2)
    assert "from the column 'subject'" in output


@pytest.mark.parametrize(
    ("names", "suspected"),
    [
        ("alice_day1 alice_day2 bob_day1", True),
        ("2024-01-05_alice 2024-01-06_alice 2024-01-06_bob", True),
        ("alice_walk alice_run bob_walk", True),
        ("alice1 alice2 bob1", True),
        ("alice bob carol", False),
        ("study_alice study_bob", False),
        ("cow1 cow2 cow3", False),
    ],
)
def test_names_that_suggest_one_person(names, suspected, tmp_path):
    from harhmm.data import Subjects

    for name in names.split():
        saved(tmp_path, table(), f"{name}.csv")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        list(Subjects().watch(read_recordings(tmp_path)))
    assert any("subject_pattern" in str(note.message) for note in caught) == suspected
    if suspected:
        found = [r.subject for r in read_recordings(tmp_path, subject_pattern="(alice|bob)")]
        assert found == ["alice", "alice", "bob"]
        with pytest.raises(InputError, match="finds nothing in"):
            list(read_recordings(tmp_path, subject_pattern="alice"))


def test_a_folder_without_samples_is_an_error(tmp_path):
    saved(tmp_path, "a,b\n1,2\n3,4\n")
    with pytest.raises(InputError, match="holds no file with sensor samples"):
        list(read_recordings(tmp_path))


def sprint(level):
    """A foot that is never still, and whose swing adds to gravity."""
    return level * DOWN + motion(1.5)


@pytest.mark.parametrize(
    ("level", "one_g", "unit"), [(3.2, 1, "g"), (6, 1, "g"), (3.2, G, "m/s^2"), (3.2, 1000, "mg")]
)
def test_a_sprint_has_the_unit_of_its_peers(level, one_g, unit, tmp_path):
    signals = (one_g * values for values in (sprint(level), DOWN + motion(0.2)))
    tables = [columns(acc=values.round(3 * (unit != "mg"))) for values in signals]
    for number, content in enumerate(tables):
        saved(tmp_path, content, f"s{number}.csv")
    together = pd.concat(content.assign(subject=n) for n, content in enumerate(tables))
    for source in (tmp_path, tables, together):
        assert [recording.units[0] for recording in read_recordings(source)] == [unit] * 2


def test_gravity_is_judged_where_the_wearer_is_still():
    values = np.tile(sprint(3.2), (5, 1))
    values[:150] = (DOWN + motion(0.01))[:150]
    values[500:900] = values[500]  # a dropout, filled with the last sample
    assert read_recording(columns(np.arange(3000) / 50, acc=values)).units[0] == "g"


@pytest.mark.parametrize("size", [0.6, 590])
def test_the_size_of_summaries_gives_them_no_unit(size):
    sums = size * (1 + motion(0.02))
    (recording,), notes = notes_of(columns(150 * TIMES, acc=sums), time_unit="s")
    assert (recording.units[0], "like summaries" in notes) == ("", True)
    rows = np.column_stack([TIMES, np.abs(motion(0.1))])
    assert read_recording(rows).units[0] == ""


@pytest.mark.parametrize(
    "zero", [127, "acc=127", {"acc": 127}, [127] * 3, "acc=1,acc_x=127,acc_y=127,acc_z=127"]
)
def test_the_zero_of_raw_counts(zero):
    counts = (64 * (DOWN + motion(0.2))).round()
    recording = read_recording(bare(counts + 127), units="acc=1/64 g", zero=zero)
    assert_sensor(recording, "acc", counts / 64, "g")
    assert read_recording(bare(1000 * DOWN + 2048), zero=2048).units[0] == "mg"


@pytest.mark.parametrize(
    ("zero", "message"),
    [
        ("acc=half", "needs a number for acc_x, not 'half'"),
        ("nan", "needs a number"),
        ("1,2", "has 2 values for 3 channels"),
        ("foot=1", "names 'foot'"),
    ],
)
def test_a_bad_zero(zero, message):
    with pytest.raises(InputError, match=f"DataFrame: the option zero {message}"):
        read_recording(bare(DOWN), zero=zero)
