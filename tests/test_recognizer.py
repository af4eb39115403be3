"""Prediction, the model file and the commands around them."""

import io
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file
from synthetic import CHANNELS, frame, wearer, write

from harhmm import InputError, Recognizer, __version__, read_recording, read_recordings
from harhmm._config.read_options import ReadOptions
from harhmm.data import KnownLayout, live_rows
from harhmm.recognizer import _model_file

STRANGER = wearer(9)


def test_segments_tile_the_recording_and_follow_the_truth(recognizer):
    segments = recognizer.predict(STRANGER)
    assert list(segments) == ["start", "end", "activity", "confidence"]
    assert (segments["start"].iloc[0], segments["end"].iloc[-1]) == (0, 120)
    np.testing.assert_array_equal(segments["start"][1:], segments["end"][:-1])
    answers = segments["activity"].to_numpy()[
        np.searchsorted(segments["end"], STRANGER.times, "right")
    ]
    assert (answers == np.array(STRANGER.activities)[STRANGER.labels]).mean() > 0.93


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("rate", [45, 100, 128])
def test_another_rate_other_units_and_another_order_give_the_same(recognizer, rate):
    other = frame(wearer(9, rate=rate), labelled=False)
    other[list(CHANNELS)] *= np.repeat([9.80665, 180 / np.pi], 3)
    other["time"] += np.random.default_rng(0).uniform(0, 0.2 / rate, len(other))
    ours, theirs = (
        recognizer.predict(data, windows=True)["activity"]
        for data in (STRANGER, other.iloc[:, ::-1])
    )
    assert (ours == theirs).mean() > 0.96


def test_gaps_stay_gaps(recognizer):
    segments = recognizer.predict(
        replace(STRANGER, times=STRANGER.times + 600 * (STRANGER.times >= 50))
    )
    assert (segments["end"] - segments["start"]).sum() == pytest.approx(120)
    assert not ((segments["start"] < 649) & (segments["end"] > 51)).any()


def test_an_hour_of_stillness_is_an_activity(recognizer):
    still = np.tile(np.float32([1, 0, 0, 0, 0, 0]), (180_000, 1))
    assert recognizer.predict(still, rate_hz=50, columns=CHANNELS)[
        ["start", "end"]
    ].to_numpy().tolist() == [[0, 3600]]


def weightless(table):
    return table.assign(
        **{
            name: table[name] - table[name].rolling(50, 1, center=True).mean()
            for name in CHANNELS[:3]
        }
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.iloc[:, :4], "lacks gyro_x, gyro_y, gyro_z, which the model needs"),
        (
            lambda t: t.rename(columns=lambda name: name.replace("acc", "linear acc")),
            "gravity removed",
        ),
        (weightless, "gravity"),
        (
            lambda t: weightless(t).rename(columns={"acc_x": "acc_x (g)"}),
            "either gravity was removed",
        ),
        (
            lambda t: t.assign(acc_z=t["acc_z"] * 9.8).rename(columns={"acc_x": "acc_x (g)"}),
            "check the unit",
        ),
        (lambda t: t.rename(columns={"gyro_x": "gyro_x (furlongs)"}), "gyro_x is in furlongs"),
        (lambda t: t.iloc[::20], "far below the model's 50 Hz"),
    ],
)
def test_a_recording_that_does_not_fit_is_refused(recognizer, change, message):
    with pytest.raises(InputError, match=message):
        recognizer.predict(change(frame(STRANGER, labelled=False)))


@pytest.mark.slow
def test_a_new_process_predicts_the_same_without_lightning(recognizer, model_file, tmp_path):
    path = write(STRANGER, tmp_path / "a.csv")
    code = "import sys; from harhmm.cli import main; main(); assert 'lightning' not in sys.modules"
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            code,
            "predict",
            model_file,
            path,
            "--windows",
            "--out",
            tmp_path / "out.csv",
        ],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "walk" in done.stdout
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "out.csv"), recognizer.predict(STRANGER, windows=True)
    )


@pytest.mark.parametrize(
    ("flag", "text"),
    [("--help", "harhmm predict"), ("--version", __version__), ("train --help", "hmm_mmie")],
)
def test_help_imports_nothing_heavy(flag, text):
    code = (
        "import atexit, sys; "
        "atexit.register(lambda: print(sorted({'torch', 'numpy'} & set(sys.modules)))); "
        "from harhmm.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, *flag.split()], capture_output=True, text=True, check=True
    )
    assert text in done.stdout
    assert done.stdout.endswith("[]\n")


def rewritten(source, target, **changes):
    with safe_open(source, "pt") as file:
        header = json.loads(file.metadata()["harhmm"])
        tensors = {key: file.get_tensor(key) for key in file.offset_keys()}
    save_file(tensors, target, {"harhmm": json.dumps(header | changes)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda good, bad: None, "no such model file"),
        (lambda good, bad: bad.write_bytes(good.read_bytes()[:-100]), "not a whole harhmm model"),
        (lambda good, bad: bad.write_bytes(good.read_bytes()[:-40] + b"\x07" * 40), "is damaged"),
        (lambda good, bad: torch.save({}, bad), "not a whole harhmm model"),
        (lambda good, bad: save_file({"a": torch.ones(1)}, bad), "not a harhmm model"),
        (lambda good, bad: rewritten(good, bad, version=99), "format version 99.*upgrade"),
    ],
)
def test_a_cut_foreign_or_newer_model(model_file, tmp_path, spoil, message):
    spoil(model_file, tmp_path / "bad")
    with pytest.raises(InputError, match=f"bad: .*{message}"):
        Recognizer.load(tmp_path / "bad")


def test_a_model_file_cannot_name_a_class_to_import(recognizer, tmp_path, monkeypatch):
    description = _model_file.description_of(recognizer._pipeline)
    description["hmm"]["arguments"]["mapping"]["emission"]["build"] = "this.s"
    monkeypatch.setattr(_model_file, "description_of", lambda _: description)
    recognizer.save(tmp_path / "model")
    with pytest.raises(InputError, match="needs the emission class"):
        Recognizer.load(tmp_path / "model")
    assert "this" not in sys.modules


def test_an_interrupted_write_leaves_the_old_file(recognizer, tmp_path, monkeypatch):
    (tmp_path / "model").write_text("old")

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        recognizer.save(tmp_path / "model")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("model", "old")]


def test_a_bad_file_does_not_lose_the_others(harhmm, model_file, tmp_path):
    good = write(STRANGER, tmp_path / "good.csv")
    bad = tmp_path / "bad.csv"
    bad.write_text("time,acc_x\n")
    code, _, errors = harhmm(
        "predict",
        model_file,
        bad,
        good,
        tmp_path / "absent.csv",
        "--out",
        tmp_path / "out.csv",
        "--plot",
        tmp_path / "t.png",
    )
    assert code == 1
    assert f"error: {bad}: has no rows" in errors
    assert "absent.csv: no such file" in errors
    assert set(pd.read_csv(tmp_path / "out.csv")["recording"]) == {str(good)}
    assert (tmp_path / "t.png").read_bytes()[1:4] == b"PNG"
    assert "is an input too" in harhmm("predict", model_file, good, "--out", good)[2]


def test_a_label_cannot_become_a_formula(harhmm, recognizer, tmp_path):
    names = ("=1+1", "@a", "-b", "[/bold]")
    Recognizer(replace(recognizer._pipeline, activities=names)).save(tmp_path / "model")
    code, out, _ = harhmm(
        "predict",
        tmp_path / "model",
        write(STRANGER, tmp_path / "a.csv"),
        "--out",
        tmp_path / "out.csv",
    )
    assert (code, "[/bold]" in out) == (0, True)
    assert set(pd.read_csv(tmp_path / "out.csv")["activity"]) == {"'=1+1", "'@a", "'-b", "[/bold]"}


def test_inspect(harhmm, tmp_path):
    path = write(
        replace(STRANGER, times=STRANGER.times + 600 * (STRANGER.times >= 50)), tmp_path / "a.csv"
    )
    facts = json.loads(harhmm("inspect", path, "--json")[1])
    assert (facts["rate_hz"], facts["n_samples"], facts["channels"]) == (50, 6000, list(CHANNELS))
    assert (facts["units"]["gyro_x"], facts["gaps"]) == (
        "rad/s",
        [{"start": 49.98, "end": 650.0, "seconds": 600.02}],
    )
    assert "6,000 at 50 Hz" in harhmm("inspect", path)[1]


@pytest.mark.parametrize(("labelled", "method"), [(True, "map"), (False, "unsupervised")])
def test_the_adapt_command(harhmm, recognizer, model_file, tmp_path, labelled, method):
    assert (
        harhmm(
            "adapt",
            model_file,
            write(STRANGER, tmp_path / "a.csv", labelled),
            "--out",
            tmp_path / "mine",
        )[0]
        == 0
    )
    expected = recognizer.adapt(STRANGER, method).model.emission.offsets
    torch.testing.assert_close(Recognizer.load(tmp_path / "mine").model.emission.offsets, expected)


def test_a_channel_without_values_is_named(recognizer):
    with pytest.raises(InputError, match="has no values of acc_y"):
        recognizer.predict(frame(wearer(1)).assign(acc_y=np.nan))
    with pytest.warns(UserWarning, match="lacks gyro for 120 s"):
        assert len(recognizer.predict(frame(wearer(1)).assign(gyro_y=np.nan)))


@pytest.mark.parametrize(
    "change",
    [{"labels": np.full(6000, 4)}, {"labels": np.full(6000, "walk")}, {"samples": [[0.0]]}],
)
def test_a_recording_refuses_what_it_cannot_hold(change):
    with pytest.raises(InputError, match=r"wearer1: .* must be"):
        replace(wearer(1), **change)


def never_still(level):
    """Eight seconds of a limb whose acceleration averages `level` g."""
    table = frame(STRANGER, labelled=False)[:400]
    wave = 1.5 * np.sin(2 * np.pi * 1.5 * table["time"])
    return table.assign(acc_x=wave, acc_y=-wave, acc_z=level + wave)


@pytest.mark.filterwarnings("error::UserWarning")
def test_motion_never_has_a_stated_unit_refused(recognizer):
    assert len(recognizer.predict(never_still(3.2), units="acc=g"))
    with pytest.warns(UserWarning, match=r"shows 0\.\d+ g of gravity.*check the unit"):
        recognizer.predict(never_still(0.1), units="acc=g")
    with pytest.raises(InputError, match=r"shows 9\.\d+ g of gravity"):
        recognizer.predict(never_still(9.8), units="acc=g")


def as_counts(table):
    return table.assign(**{name: (64 * table[name] + 127).round() for name in CHANNELS[:3]})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_unsigned_counts_are_refused_until_their_zero_is_given(recognizer):
    counts = as_counts(frame(STRANGER, labelled=False))
    for options in ({}, {"units": "acc=1/64 g"}):
        with pytest.raises(InputError, match="the option zero"):
            recognizer.predict(counts, **options)
    answers = recognizer.predict(counts, units="acc=1/64 g", zero="acc=127")
    assert list(answers["activity"]) == list(recognizer.predict(STRANGER)["activity"])


def trained_on(tables, path, **options):
    recordings = read_recordings(list(tables), **options)
    Recognizer.fit(recordings, "lda", features="basic").save(path)
    return Recognizer.load(path)


def streamed(recognizer, data):
    stream = recognizer.stream()
    return pd.concat([stream.push(data), stream.flush()], ignore_index=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_table_with_the_header_of_training_has_its_units(wearers, tmp_path):
    model = trained_on(map(frame, wearers[:2]), tmp_path / "model")
    calm = frame(STRANGER, labelled=False)[:400].assign(acc_x=0.0, acc_y=0.0, acc_z=1.0)
    spin = calm.assign(gyro_z=15 * np.cos(3 * calm["time"]))
    assert read_recording(spin).units[3] == "deg/s"
    for table in (spin, never_still(3.2), never_still(6)):
        stated = read_recording(table, units="g,rad/s")
        pd.testing.assert_frame_equal(model.predict(table), model.predict(stated))
        pd.testing.assert_frame_equal(streamed(model, table), streamed(model, stated))
        assert next(model._read(table, {})).units == stated.units
    with pytest.raises(InputError, match="acc_x is in an unknown unit"):
        model.predict(never_still(3.2).rename(columns=str.upper))
    other_logger = frame(STRANGER, labelled=False) * [1, *[9.80665] * 3, *[180 / np.pi] * 3]
    with pytest.warns(UserWarning, match="rule out the g of the training files"):
        assert next(model._read(other_logger, {})).units[::3] == ("m/s^2", "deg/s")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_command_recalls_the_options_of_training(harhmm, wearers, tmp_path, monkeypatch):
    names = {"acc_x": "A", "acc_y": "B", "acc_z": "C", "activity": "What"}

    def logged(recording, labelled=True):
        return as_counts(frame(recording, labelled)).drop(columns="time").rename(columns=names)

    options = {"columns": {new: old for old, new in names.items()}, "rate_hz": 50}
    options |= {"units": "acc=1/64 g", "zero": {"acc": 127}}
    model = trained_on(map(logged, wearers[:2]), path := tmp_path / "model", **options)
    stated = read_recording(logged(STRANGER), **options)
    logged(STRANGER).to_csv(labelled := tmp_path / "a.csv", index=False)
    logged(STRANGER, False).to_csv(bare := tmp_path / "b.csv", index=False)
    with pytest.warns(UserWarning, match=r"b\.csv: read like the training files: .*zero acc=127"):
        pd.testing.assert_frame_equal(model.predict(bare), expected := model.predict(stated))
    pd.testing.assert_frame_equal(model.predict(bare, units="gyro=rad/s"), expected)
    assert model.predict(bare, rate_hz=60)["end"].max() == pytest.approx(100, abs=0.1)
    assert model.evaluate(labelled).metrics == model.evaluate(stated).metrics
    pd.testing.assert_frame_equal(
        streamed(model, pd.read_csv(bare)), live := streamed(model, stated)
    )
    assert harhmm("predict", path, bare, "--out", tmp_path / "out.csv")[0] == 0
    assert harhmm("evaluate", path, labelled)[0] == 0
    assert harhmm("adapt", path, labelled, "--zero", "acc=126", "--out", tmp_path / "mine")[0] == 0
    (layout,) = Recognizer.load(tmp_path / "mine").features.known_layouts
    assert dict(layout.options)["zero"] == ("acc=126",)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(bare.read_bytes())))
    lines = harhmm("stream", path)[1].splitlines()
    assert [json.loads(line)["activity"] for line in lines] == list(live["activity"])
    plain = frame(STRANGER, labelled=False)
    pd.testing.assert_frame_equal(model.predict(plain), model.predict(STRANGER))
    with pytest.raises(InputError, match=r"Read like the training files .*'oops'"):
        model.predict(logged(STRANGER).astype({"A": object}).replace({"A": {127: "oops"}}))


def test_a_model_file_holds_only_options_that_describe_a_table():
    entry = {"header": [], "channels": {}, "inferred": {}, "options": {"labels": "other.csv"}}
    with pytest.raises(InputError, match="labels"):
        KnownLayout.from_json(entry)


def test_inspect_draws_the_signal(harhmm, tmp_path):
    path = write(wearer(1, runs=1), tmp_path / "a.csv")
    assert harhmm("inspect", path, "--plot", tmp_path / "a.gif")[0] == 1
    facts = json.loads(harhmm("inspect", path, "--json", "--plot", tmp_path / "a.png")[1])
    assert Path(facts["plot"]).read_bytes()[1:4] == b"PNG"


def test_a_stream_names_the_options_that_it_cannot_use():
    text = frame(STRANGER, labelled=False)[:50].to_csv(index=False).encode()
    with pytest.warns(UserWarning, match="the option time_zone does not apply to a stream"):
        assert list(live_rows(iter([text]), ReadOptions(time_zone="Europe/Berlin")))
