"""The public data sets, on small synthetic files in the publishers' layouts."""

import hashlib
import http.server
import shutil
import socket
import tarfile
import threading
import zipfile
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from harhmm import InputError, datasets
from harhmm.data._reader import archives
from harhmm.data.datasets._files import read_numeric_table
from harhmm.features import FeatureExtractor, windows_of

RANDOM = np.random.default_rng(0)


def put(path, rows, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(rows, str):
        path.write_text(rows)
    else:
        np.savetxt(path, rows, **{"fmt": "%g", "newline": "\r\n"} | options)


@pytest.fixture
def uci_archive(tmp_path):
    root = tmp_path / "inner" / "UCI HAR Dataset"
    put(root / "features.txt", "1 energy\n2 energy\n")
    put(root / "activity_labels.txt", "1 WALKING\n2 SITTING\n")
    for part, subject in (("train", 1), ("test", 2)):
        put(root / part / f"X_{part}.txt", "  2.5000000e-001 -1.0000000e+000\r\n" * 3)
        put(root / part / f"y_{part}.txt", [2, 2, 1])
        put(root / part / f"subject_{part}.txt", [subject] * 3)
    put(tmp_path / "inner" / "__MACOSX" / "._X_train.txt", "junk")
    shutil.make_archive(tmp_path / "outer" / "UCI HAR Dataset", "zip", tmp_path / "inner")
    return tmp_path / shutil.make_archive(tmp_path / "served" / "har", "zip", tmp_path / "outer")


def assert_is_uci(recordings):
    first, second = recordings
    assert (first.subject, second.subject, first.channels) == ("1", "2", ("1:energy", "2:energy"))
    assert first.samples.tolist() == [[0.25, -1]] * 3
    assert [first.activities[label] for label in first.labels] == ["sitting", "sitting", "walking"]


def test_uci_har_from_a_folder_or_the_nested_archive(uci_archive, tmp_path):
    assert_is_uci(datasets.uci_har(tmp_path / "inner"))
    assert_is_uci(datasets.uci_har(uci_archive))
    with pytest.raises(InputError, match=r"holds no X_train\.txt"):
        next(datasets.uci_har(tmp_path / "outer"))


def serve_from(monkeypatch, tmp_path, port, sha256):
    monkeypatch.setenv("HARHMM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    source = replace(
        datasets._SOURCES["uci_har"], url=f"http://127.0.0.1:{port}/har.zip", sha256=sha256
    )
    monkeypatch.setitem(datasets._SOURCES, "uci_har", source)


def test_a_download_is_checked_and_happens_once(uci_archive, tmp_path, monkeypatch):
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=uci_archive.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        serve_from(monkeypatch, tmp_path, server.server_port, "0" * 64)
        with pytest.raises(InputError, match="checksum is wrong"):
            next(datasets.uci_har())
        serve_from(
            monkeypatch,
            tmp_path,
            server.server_port,
            hashlib.sha256(uci_archive.read_bytes()).hexdigest(),
        )
        assert_is_uci(datasets.uci_har())
        server.shutdown()
    assert_is_uci(datasets.uci_har())


def test_offline_it_says_what_to_fetch_and_where_to_put_it(tmp_path, monkeypatch):
    with socket.socket() as not_listening:  # a local port that refuses connections
        not_listening.bind(("127.0.0.1", 0))
        serve_from(monkeypatch, tmp_path, not_listening.getsockname()[1], None)
        with pytest.raises(
            InputError, match=r"Fetch http://127.*har\.zip and save it as .*downloads"
        ):
            next(datasets.uci_har())


def test_archives_stay_inside_their_folder_and_their_limit(tmp_path, monkeypatch):
    with tarfile.open(tmp_path / "link.tar", "w") as archive:
        link = tarfile.TarInfo("data")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
        archive.addfile(link)
        archive.add(__file__, "data/planted")
    assert (archives.unpacked(tmp_path / "link.tar") / "data" / "planted").is_file()
    assert not (tmp_path / "planted").exists()
    for name, message in (
        (str(tmp_path / "planted"), "points outside"),
        ("large", "unpacks to more than"),
    ):
        with zipfile.ZipFile(tmp_path / "bad.zip", "w") as archive:
            archive.writestr(name, "x" * 2000)
        monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 1000)
        with pytest.raises(InputError, match=message):
            archives.unpacked(tmp_path / "bad.zip")


def test_hapt_labels_count_from_one_and_include_their_end(tmp_path):
    put(tmp_path / "activity_labels.txt", "1 WALKING   \n2 SIT_TO_LIE\n")
    put(tmp_path / "RawData" / "labels.txt", [[3, 7, 2, 2, 4], [4, 7, 1, 1, 6]])
    for sensor in ("acc", "gyro"):
        put(tmp_path / "RawData" / f"{sensor}_exp03_user07.txt", RANDOM.normal(size=(6, 3)))
    (recording,) = datasets.hapt(tmp_path)
    assert (recording.subject, recording.labels.tolist()) == ("7", [-1, 1, 1, 1, -1, -1])
    put(tmp_path / "RawData" / "gyro_exp03_user07.txt", "1 2 3\n1 two 3\n")
    with pytest.raises(InputError, match=r"gyro_exp03_user07\.txt: .*two"):
        next(datasets.hapt(tmp_path))


def test_dsads_segments_stand_alone_and_their_zeros_are_missing(tmp_path):
    rows = 9 + RANDOM.normal(size=(125, 45))
    put(tmp_path / "data" / "a05" / "p2" / "s01.txt", rows, delimiter=",")
    put(
        tmp_path / "data" / "a05" / "p2" / "s02.txt",
        rows * (np.arange(125) < 100)[:, None],
        delimiter=",",
    )
    (recording,) = datasets.dsads(tmp_path)
    windows = windows_of(
        FeatureExtractor("per_channel", window_s=5, overlap=0).fit([recording]), recording
    )
    assert (windows.features.shape, windows.lengths.tolist()) == ((2, 810), [1, 1])
    assert recording.activities[windows.labels[1]] == "ascending stairs"
    np.testing.assert_allclose(windows.features[1, :45], windows.features[0, :45], rtol=0.05)


def test_wisdm(tmp_path):
    header = (
        '@relation r\n@attribute "UNIQUE_ID" numeric\n@attribute "user" {"3" , "1"} \n'
        '@attribute "X0" numeric\n@attribute class{ "Walking" , "Sitting" }\n\n@data\n'
    )
    put(tmp_path / "WISDM_transformed.arff", header + "1,3,0.5,Walking\n2,3,?,Sitting\n")
    (recording,) = datasets.wisdm(tmp_path)
    assert (recording.subject, recording.channels, recording.labels.tolist()) == (
        "3",
        ("X0",),
        [1, 0],
    )
    np.testing.assert_array_equal(recording.samples, [[0.5], [np.nan]])


def test_chest_ignores_its_index_and_the_mixed_activities(tmp_path):
    put(tmp_path / "4.csv", "1e+05,1502,2215,2153,1\n1e+05,1,2,3,2\n1e+05,1,2,3,7\n1e+05,1,2,3,0\n")
    (recording,) = datasets.chest(tmp_path)
    assert (recording.labels.tolist(), recording.samples[0].tolist()) == (
        [0, -1, 3, -1],
        [1502, 2215, 2153],
    )


@pytest.mark.usefixtures("no_pictures")
def test_wrist_trains_on_trials_of_uneven_subjects(tmp_path, harhmm):
    for activity, level in (
        ("Walk", 20),
        ("Brush_teeth", 45),
        ("Walk_MODEL", 20),
        ("Eat_meat", 30),
    ):
        for trial, (subject, rows) in enumerate(
            (("f1", 3000), ("m2", 3000), ("m3", 3000), ("f1", 60))
        ):
            name = f"Accelerometer-2011-03-24-09-51-0{trial}-{activity.lower()}-{subject}.txt"
            put(
                tmp_path / "HMP_Dataset" / activity / name,
                level + RANDOM.integers(5, size=(rows, 3)),
            )
    recordings = list(datasets.wrist(tmp_path))
    assert {(r.activities, r.subject) for r in recordings} == {
        ((a,), s) for a in ("walk", "brush_teeth") for s in ("f1", "m2", "m3")
    }
    assert recordings[0].samples.min() == pytest.approx(-1.5 + 3 * 45 / 63)
    code, out, _ = harhmm(
        "train",
        "experiment=community_wrist",
        f"data.path={tmp_path}",
        "adapt.curves.fraction=[0.1]",
        f"out={tmp_path / 'run'}",
    )
    assert code == 0
    assert "100.00%" in out


def test_watch_is_whole_and_no_other_pickle_is_opened(tmp_path):
    recordings = list(datasets.watch())
    assert (len(recordings), len({r.subject for r in recordings})) == (20, 10)
    assert all(np.count_nonzero(np.diff(r.labels)) == 6 for r in recordings)
    np.save(tmp_path / "watch_dataset.npy", np.array({}, object))
    with pytest.raises(InputError, match="stays shut"):
        next(datasets.watch(tmp_path))


@pytest.mark.parametrize("damage", [None, "1 2", "1 2 x", "1  2", "1 2 3 4"])
def test_a_large_grid_of_numbers_is_read_as_a_small_one(damage, tmp_path):
    rows = RANDOM.normal(size=(4000, 3))
    put(path := tmp_path / "grid.txt", rows, fmt="%.17g")
    if damage is None:
        np.testing.assert_array_equal(read_numeric_table(path, 3, " "), rows)
        return
    path.write_text(f"{path.read_text()}{damage}\n")
    with pytest.raises(InputError, match=r"grid\.txt: .*400[01]"):
        datasets._read_numbers(path, 3)
