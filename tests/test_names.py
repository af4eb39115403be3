"""The names of columns, files and subjects count only as far as the rest of the file agrees.

The loggers' files are laid out as their makers' sources, manuals or samples show.
"""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from test_reader import CLEAN, G, axes_among, saved, table, timestamps

from harhmm import read_recording, read_recordings
from harhmm.data import sessions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

T = CLEAN.times
ACC, GYRO = np.hsplit(CLEAN.samples.astype(float), 2)
DEGREES = np.degrees(GYRO)
GRAVITY = pd.DataFrame(ACC).groupby(CLEAN.labels).transform("mean").to_numpy()
FIELD = np.array([0.3, -0.78, 0.5]) + 0.1 * GYRO
EPOCH_MS = 1_700_000_000_000 + 20 * np.arange(400)


def text(header, *columns, sep=",", end="", **layout):
    rows = pd.concat([pd.DataFrame(column) for column in columns], axis=1)
    lines = rows.to_csv(sep=sep, index=False, header=False, **layout).splitlines()
    return "".join(f"{line}{end}\n" for line in [*header.splitlines(), *lines])


def xyz(pattern, axes="xyz", sep=","):
    return sep.join(map(pattern.format, axes))


def folder_of(path, files):
    for name, content in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        saved(path, content, name)
    return path


def read(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        recording = read_recording(source, **options)
    return recording, "\n".join(str(note.message) for note in caught)


def assert_sensors(recording, rate=50, **sensors):
    """Compare each sensor's unit and values, given as a pair; None allows any."""
    assert (recording.rate_hz, recording.gaps) == (rate, [])
    assert {channel[:-2] for channel in recording.channels} == set(sensors)
    for stem, expected in sensors.items():
        axes = [recording.channels.index(f"{stem}_{axis}") for axis in "xyz"]
        if expected:
            assert recording.units[axes[0]] == expected[0], stem
            np.testing.assert_allclose(recording.samples[:, axes], expected[1], 1e-4, 1e-4)


def test_a_capital_g_is_gauss_for_a_magnetometer(tmp_path):
    stamps = timestamps("%Y-%m-%dT%H:%M:%S.%f#"), (T * 1e9).round().astype(int) + 6 * 10**17
    for name, unit, values in (("ACC", "mg", 1000 * ACC), ("MAGN", "G", FIELD)):
        header = "Phone timestamp;sensor timestamp [ns];" + xyz(f"{{}} [{unit}]", "XYZ", ";")
        path = saved(tmp_path, text(header, *stamps, values, sep=";"), f"Polar_Sense_{name}.txt")
    assert_sensors(read_recording(path), mag=("gauss", FIELD))
    assert_sensors(read_recording(tmp_path), acc=("mg", 1000 * ACC), mag=("gauss", FIELD))


@pytest.mark.parametrize(
    ("name", "header", "channel", "unit"),
    [
        ("a.csv", xyz("mag_{} (G)"), "mag_x", "gauss"),
        ("mag.csv", xyz("{} (mG)"), "mag_x", "mgauss"),
        ("mag_mG.csv", "x,y,z", "mag_x", "mgauss"),
        ("acc.csv", xyz("{} [G]"), "acc_x", "g"),
        ("a.csv", xyz("acc_{} (deg/s)"), "gyro_x", "deg/s"),
        ("acc_exp03_user07.csv", "x,y,z", "acc_x", "g"),
        ("acc.csv", xyz("a{} (mm)"), "acc_x_value", "mm"),
        ("a.csv", xyz("std_acc_{}"), "std_acc_x_value", ""),
        ("a.csv", xyz("Vel_{}"), "vel_x", ""),
        ("a.csv", "x,y,pressed", "x", ""),
        ("a.csv", xyz("Wide Range Accelerometer {}"), "acc_x", "g"),
        ("a.csv", xyz("acc_{}_mean"), "acc_x", "g"),
        ("a.csv", xyz("thigh_{}"), "acc_x", "g"),
        ("RotationVector.csv", "x,y,z", "x", ""),
    ],
)
def test_what_three_columns_measure(name, header, channel, unit, tmp_path):
    recording = read_recording(saved(tmp_path, text(f"time,{header}", T, ACC), name))
    assert (recording.channels[0], recording.units[0]) == (channel, unit)


@pytest.mark.parametrize("name", ["user07_acc.csv", "free_living_acc.csv"])
def test_a_word_of_the_files_name_makes_no_acceleration_linear(name, tmp_path):
    files = {name: text("t,x,y,z", T, ACC), name.replace("acc", "gyro"): text("t,x,y,z", T, GYRO)}
    assert_sensors(read_recording(folder_of(tmp_path, files)), acc=("g", ACC), gyro=None)


@pytest.mark.parametrize(
    ("header", "scale", "step"),
    [
        (xyz("AbsSumDiff{}", "XYZ"), 1000, 0.02),
        (xyz("{}Range"), 1, 0.02),
        (xyz("{}Mean"), 1, 5),
        (xyz("acc_{}_mean"), 1, 5),
        (xyz("Wobble{}", "XYZ"), 1, 3),
        ("x,y,z", 1000, 60),
    ],
)
def test_summaries_and_events_are_no_acceleration(header, scale, step, tmp_path):
    stamps = timestamps("%Y-%m-%d %H:%M:%S.%f", times=step * np.arange(400.0))
    recording = read_recording(saved(tmp_path, text(f"Time,{header}", stamps, scale * abs(ACC))))
    assert len(recording.channels) == 3
    assert not any(channel.endswith("acc_x") for channel in recording.channels)


def test_a_guess_from_gravity_alone_gets_a_note_and_an_option_overrules(tmp_path):
    path = saved(tmp_path, text("time," + xyz("thigh_{}"), T, ACC))
    assert "thigh_z were taken for an acceleration" in read(path)[1]
    path = saved(tmp_path, text("time (s)," + xyz("{}Mean"), 250 * T, ACC))
    assert read_recording(path, columns=xyz("{0}Mean=acc_{0}")).channels[0] == "acc_x"


@pytest.mark.parametrize("chip", ["lsm6dsl", "bmi26x", "icm4x6xx"])
def test_a_chips_name_and_an_uncalibrated_copy(chip, tmp_path):
    sensors = {
        "uncalibrated_gyroscope": GYRO + 0.01,
        f"accelerometer_{chip}": G * ACC,
        f"gyroscope_{chip}": GYRO,
        "gravity": G * GRAVITY,
        "linear_acceleration": G * (ACC - GRAVITY),
    }
    header = ",".join(["time", *(xyz(f"{name}.{{}}") for name in sensors)])
    recording, notes = read(saved(tmp_path, text(header, T, *sensors.values())))
    assert_sensors(recording, acc=("m/s^2", G * ACC), gyro=("rad/s", GYRO), gravity=0, linacc=0)
    assert "'uncalibrated_gyroscope.x' repeats" in notes


def test_an_uncalibrated_sensor_that_is_no_copy_is_kept(tmp_path):
    found = axes_among(["wrist_gyro_x", "ankle_gyro_uncal_x"])
    assert [column.channel for column in found] == ["ankle_uncal_gyro_x", "wrist_gyro_x"]
    header = f"time,{xyz('acc_{}')},{xyz('acc_uncalibrated_{}')}"
    recording = read_recording(saved(tmp_path, text(header, T, ACC - GRAVITY, ACC)))
    assert_sensors(recording, acc=("g", ACC), linacc=None)


def metawear(sensor, rate, take="lift"):
    unit, values = {"Accelerometer": ("g", ACC), "Gyroscope": ("deg/s", DEGREES)}[sensor]
    name = f"{take}_MetaWear_2019-01-14T14.22.49.165_C42732BE255C_{sensor}_{rate:.3f}Hz_1.4.4.csv"
    header = "epoch (ms),time (01:00),elapsed (s)," + xyz(f"{{}}-axis ({unit})")
    columns = EPOCH_MS, np.array(timestamps("%Y-%m-%dT%H:%M:%S.%f#")), T, values
    return {name: text(header, *(column[:: round(50 / rate)] for column in columns))}


def test_files_that_differ_in_the_sensor_and_its_rate_are_one_recording(tmp_path):
    files = metawear("Accelerometer", 12.5) | metawear("Gyroscope", 25)
    recording = read_recording(folder_of(tmp_path, files))
    assert_sensors(recording, 25, acc=None, gyro=("deg/s", DEGREES[:-2:2]))
    assert len(sessions(sorted(tmp_path.iterdir()))) == 1


def test_takes_at_several_rates_stay_apart_and_keep_their_labels(tmp_path):
    kinds = ("acc", "gyro", "labels")
    names = [f"walk_{kind}_{rate}Hz.csv" for rate in (25, 50) for kind in kinds[:2]]
    names += ["walk_25Hz_labels.csv", "run_acc_25Hz.csv", "run_gyro_50Hz.csv", "run_labels.csv"]
    found = sessions([folder_of(tmp_path, dict.fromkeys(names, "t,x,y,z\n"))])
    assert [(len(s.files), s.labels and s.labels.name) for s in found] == [
        (2, "run_labels.csv"),
        (2, "walk_25Hz_labels.csv"),
        (2, None),
    ]


@pytest.mark.parametrize(
    ("main", "second"),
    [
        ("Inertial.csv", "HighGAccelerometer.csv"),
        ("S10_TS-03391_2022-11-10-14-33-33_lowg.csv", "S10_TS-03391_2022-11-10-14-33-33_highg.csv"),
        ("run.csv", "run_high_g.csv"),
        ("acc_16g.csv", "acc_200g.csv"),
    ],
)
def test_a_high_g_accelerometer_is_no_second_recording(main, second, tmp_path):
    header = f"time_s,{xyz('a{}_m/s/s')},{xyz('g{}_deg/s')}"
    files = {
        main: text(header, T, G * ACC, DEGREES),
        second: text("time_s," + xyz("a{}_m/s/s"), np.arange(1600) / 200, ACC.repeat(4, 0) + 20),
    }
    recording, notes = read(folder_of(tmp_path, files))
    assert_sensors(recording, acc=("m/s^2", G * ACC), gyro=("deg/s", DEGREES))
    assert f"{second} is a second acceleration" in notes
    assert read_recording(tmp_path / second).rate_hz == 200


@pytest.mark.parametrize(
    ("names", "label_from", "subjects"),
    [
        ("ann/w.2023-11-14-10-00-00-000-P0100.sensor.csv bob/w.2023-11-14-10-00-00-000-P0200.csv",
         None, "ann bob"),
        ("P07/acc.2023-11-14-10-00-00-000-P0100.csv P07/gyro.2023-11-14-10-00-00-000-P0100.csv",
         None, "7"),
        ("ann/wrist_S7.csv bob/wrist_S7.csv", None, "ann bob"),
        ("ann/galaxy_s7.csv bob/walk_10s_1.csv cy/user_2023-11-14.csv", None, "ann bob cy"),
        ("run/s01.csv walk/s01.csv", None, "1 1"),
        ("a01s02t03.csv s1_subject04.csv s2001_01_02.csv", None, "2 4 2001"),
        ("resting.take1.csv walking.take2.csv walking_3.csv", "file", "study study study"),
        ("walking_acc.csv walking_gyro.csv", "file", "study"),
        ("ann/walking.csv bob/walking_2.csv", "file", "ann bob"),
        ("run/ann.csv walk/s01.csv walk/take1.csv walk/walk_bob_2.csv", "folder",
         "ann 1 study bob_2"),
        ("ann_walk.csv bob_stairs_up.csv", r"_(\w+)\.csv", "ann bob"),
    ],
)  # fmt: skip
def test_subjects_from_paths(names, label_from, subjects, tmp_path):
    folder = folder_of(tmp_path / "study", dict.fromkeys(names.split(), "t,x,y,z\n"))
    assert [session.subject for session in sessions([folder], label_from)] == subjects.split()


def test_the_activity_of_a_single_file_or_folder_is_no_subject(tmp_path):
    folder_of(tmp_path, {"ann/walking.csv": "", "bob/walking/1.csv": ""})
    assert sessions([tmp_path / "ann/walking.csv"], "file")[0].subject == "ann"
    assert sessions([tmp_path / "bob/walking"], "folder")[0].subject == "bob"


def test_a_column_that_numbers_the_rows_is_no_subject(tmp_path):
    recording, notes = read(saved(tmp_path, table().assign(uid=range(400)), "ann.csv"))
    assert (recording.subject, len(recording)) == ("ann", 400)
    assert "'uid' differs in every row" in notes


@pytest.mark.parametrize(("sep", "decimal"), [",.", "\t.", ";.", "\t,", ";,"])
def test_phyphox(sep, decimal, tmp_path):
    def export(name, values):
        header = f'"Time (s)"{sep}' + xyz(f'"{name}"', sep=sep)
        rows = text("", T, values, sep=sep, float_format="%.9E")
        return f"{header}\n" + rows.replace("E+0", "E").replace("E-0", "E-").replace(".", decimal)

    files = {
        "Accelerometer.csv": export("Acceleration {} (m/s^2)", G * ACC),
        "Gyroscope.csv": export("Gyroscope {} (rad/s)", GYRO),
        "Linear Acceleration.csv": export("Linear Acceleration {} (m/s^2)", G * (ACC - GRAVITY)),
        "meta/device.csv": '"property"|"value"\n"version"|"1.1.16"\n"accelerometer Range"|"78.4"\n',
        "meta/time.csv": '"event"|"experiment time"|"system time"|"system time text"\n'
        f'"START"|0{decimal}0E0|1700000000{decimal}000|"2023-11-14 23:13:20.000 UTC+01:00"\n'
        f'"PAUSE"|8{decimal}0E0|1700000008{decimal}000|"2023-11-14 23:13:28.000 UTC+01:00"\n',
    }
    with zipfile.ZipFile(tmp_path / "walk.zip", "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content.replace("|", sep))
    recording = read_recording(tmp_path / "walk.zip")
    assert_sensors(recording, acc=("m/s^2", G * ACC), gyro=("rad/s", GYRO), linacc=None)


@pytest.mark.parametrize("android", [False, True])
def test_sensor_logger(android, tmp_path):
    sensors = {
        "Accelerometer": G * (ACC - GRAVITY),
        "AccelerometerUncalibrated": ACC * (G if android else 1),
        "Gravity": G * GRAVITY,
        "Gyroscope": GYRO,
        "GyroscopeUncalibrated": GYRO + 0.01,
    } | ({"TotalAcceleration": G * ACC} if android else {})
    files = {
        f"{name}.csv": text("time,seconds_elapsed,z,y,x", EPOCH_MS * 10**6, T, values[:, ::-1])
        for name, values in sensors.items()
    }
    files["Compass.csv"] = text("time,seconds_elapsed,magneticBearing", EPOCH_MS * 10**6, T, T)
    acc = ("m/s^2", G * ACC) if android else ("g", ACC)
    recording = read_recording(folder_of(tmp_path, files))
    assert_sensors(recording, acc=acc, gyro=("rad/s", GYRO), linacc=None, gravity=None)


def test_empatica_e4(tmp_path):
    counts, start = (64 * ACC).round().astype(int), "1700000000.000000"
    files = {
        "ACC.csv": text(f"{start}, {start}, {start}\n32.000000, 32.000000, 32.000000", counts),
        "EDA.csv": text(f"{start}\n4.000000", T),
        "IBI.csv": text(f"{start}, IBI", T, T),
        "tags.csv": "",
        "info.txt": "ACC.csv\nThe accelerometer's x, y and z are in 1/64g.\n",
    }
    assert_sensors(read_recording(folder_of(tmp_path, files)), 32, acc=("g", counts / 64))


@pytest.mark.parametrize("sep", [",", "\t"])
def test_shimmer(sep, tmp_path):
    names = ["Timestamp_Unix", *(f"{s}_{a}" for s in ("Accel_WR", "Gyro") for a in "XYZ")]
    header = sep.join(f"Shimmer_B663_{name}_CAL" for name in names)
    header += "\n" + sep.join(["ms", *["m/(s^2)"] * 3, *["deg/s"] * 3])
    rows = text(header, EPOCH_MS * 1.0, G * ACC, DEGREES, sep=sep, end=sep, float_format="%.13E")
    recording = read_recording(saved(tmp_path, f'"sep={sep}"\n{rows}'))
    assert_sensors(recording, acc=("m/s^2", G * ACC), gyro=("deg/s", DEGREES))


@pytest.mark.parametrize(
    ("above", "sep", "step"),
    [
        ("// Start Time: Unknown\n// Update Rate: 50.0Hz\n// Filter Profile: human", "\t", 0),
        ("// Firmware Version: 4.6.0", "\t", 200),
        ("sep=,\nDeviceTag:,1,,,\nFirmwareVersion:,3.0.0,,,\nFilterProfile:,General,,,\n"
         "StartTime: ,2025-07-11_20:06:00_086 WEST\n© Movella Technologies B. V. 2005-2025\n",
         ",", 20_000),
    ],
)  # fmt: skip
def test_xsens(above, sep, step, tmp_path):
    names = [f"{sensor}_{axis}" for sensor in ("Euler", "Acc", "Gyr") for axis in "XYZ"]
    header = above + "\n" + sep.join(["PacketCounter", "SampleTimeFine", *names])
    ticks = 2_268_972 + step * np.arange(400) if step else [""] * 400
    gyro = ("deg/s", DEGREES) if sep == "," else ("rad/s", GYRO)
    content = text(header, np.arange(400), ticks, DEGREES, G * ACC, gyro[1], sep=sep)
    assert_sensors(read_recording(saved(tmp_path, content)), acc=("m/s^2", G * ACC), gyro=gyro)


@pytest.mark.parametrize("newer", [False, True])
def test_apdm(newer, tmp_path):
    quaternion = np.tile([0.5, 0.5, -0.5, 0.5], (400, 1))
    if newer:
        header = "Format=7" + "".join(
            f",{n},,,{p}" + "," * 10 for n, p in ((7, "Foot"), (8, "Hip"))
        )
        header += (
            "\nTime" + ",Accelerometer,,,Gyroscope,,,Magnetometer,,,Barometer,Orientation,,," * 2
        )
        header += "\n" + ",X,Y,Z,X,Y,Z,X,Y,Z,,S,X,Y,Z" * 2
    else:
        kinds = ("Acceleration", "Angular Velocity", "Magnetic Field")
        names = [f"{kind}/{axis}" for kind in kinds for axis in "XYZ"] + ["Pressure"]
        names += [f"Orientation/{part}" for part in ("Scalar", *"XYZ")]
        header = "Test Name:,Walk,,\nSample Rate:,50,Hz,\nTime"
        header += "".join(f",{place}/{name}" for place in ("Foot", "Hip") for name in names)
        header += "\ns" + (",m/s^2" * 3 + ",rad/s" * 3 + ",uT" * 3 + ",kPa,,,,") * 2
    device = [G * ACC, GYRO, 50 * FIELD, T + 100, quaternion]
    content = text(header, EPOCH_MS * 1000 if newer else T, *device, *(-part for part in device))
    assert_sensors(
        read_recording(saved(tmp_path, content)),
        foot_acc=("m/s^2", G * ACC), foot_gyro=("rad/s", GYRO), foot_mag=None,
        hip_acc=("m/s^2", -G * ACC), hip_gyro=None, hip_mag=None,
    )  # fmt: skip


@pytest.mark.parametrize("lines", [False, True])
def test_movesense(lines, tmp_path):
    def vectors(values):
        return [dict(zip("xyz", row, strict=True)) for row in values.tolist()]

    packets = [
        {
            "Timestamp": 81_234 + 20 * n,
            "ArrayAcc": vectors(G * ACC[n : n + 4]),
            "ArrayGyro": vectors(DEGREES[n : n + 4]),
        }
        for n in range(0, 400, 4)
    ]
    content = json.dumps({"data": [{"imu": packet} for packet in packets]})
    if lines:
        content = "\n".join(json.dumps({"Body": p, "Method": "PUT"}) for p in packets)
    (recording,) = read_recordings(saved(tmp_path, content, "imu_stream.json"))
    assert_sensors(recording, acc=("m/s^2", G * ACC), gyro=("deg/s", DEGREES))
