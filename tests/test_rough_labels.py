"""Training from marks, an order or a wrong clock, and alignment with a trained model."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from synthetic import ACTIVITIES, frame, wearer

from harhmm import InputError, Recognizer, read_recording, read_recordings
from harhmm.data import Bouts, RoughLabels, Windows
from harhmm.evaluation import plots
from harhmm.features import FeatureExtractor
from harhmm.supervision import with_aligned_labels
from harhmm.supervision._classifier import HeldOutClassifier

QUICK = {"features": {"bank": "basic", "copies": 1}, "validation": 0, "states": 1}
OFFSETS = {1: 0.0, 2: 3.0, 3: -2.0, 4: 0.0, 5: 0.0}


def uneven(number):
    """Bouts of 5 to 30 s, so that equal parts and the nearest mark are both far off."""
    whole, random = wearer(number, seconds=30.0, rate=25.0), np.random.default_rng(number)
    kept = np.flatnonzero(
        whole.times % 30 < random.uniform(5, 30, 8)[(whole.times // 30).astype(int)]
    )
    return replace(
        whole,
        samples=whole.samples[kept],
        times=whole.times[: len(kept)],
        labels=whole.labels[kept],
    )


def written(folder, kind, numbers=range(1, 6)):
    for number in numbers:
        bouts, random = Bouts.of(recording := uneven(number)), np.random.default_rng(number)
        times = {
            "marks": {"time": random.uniform(bouts.starts + 1, bouts.ends - 1)},
            "order": {},
            "exact": {
                "start": bouts.starts - OFFSETS.get(number, 0),
                "end": bouts.ends - OFFSETS.get(number, 0),
            },
        }[kind]
        frame(recording, labelled=False).round(4).to_csv(
            folder / f"subject{number}.csv", index=False
        )
        labels = pd.DataFrame(times | {"activity": np.array(ACTIVITIES)[bouts.labels]})
        labels.round(2).to_csv(folder / f"subject{number}_labels.csv", index=False)
    return folder


@pytest.mark.parametrize("kind", ["marks", "order"])
def test_a_model_learns_from_rough_labels_and_aligns_them(kind, tmp_path):
    recordings = list(read_recordings(written(tmp_path, kind), label_kind=kind))
    truth, first = Bouts.of(uneven(1)), recordings[0]
    assert first.labels is None
    guessed = np.array(first.activities)[first.rough_labels.guess(first.times)]
    assert (guessed != np.array(ACTIVITIES)[uneven(1).labels]).mean() > 0.12
    model = Recognizer.fit(
        [*recordings, uneven(6)] if kind == "marks" else recordings, "hmm_mle", **QUICK
    )
    exact = Recognizer.fit(map(uneven, range(1, 6)), "hmm_mle", **QUICK)
    ours, best = (one.evaluate(uneven(9)).metrics["time_error"] for one in (model, exact))
    assert ours < best + 1.5
    segments = model.align(first)
    assert segments["activity"].tolist() == [ACTIVITIES[label] for label in truth.labels]
    np.testing.assert_allclose(segments[["start", "end"]], np.c_[truth.starts, truth.ends], atol=2)


@pytest.mark.filterwarnings("ignore:.*outside")
def test_offsets_are_found_and_reported_or_applied_as_given(tmp_path):
    recordings = list(read_recordings(written(tmp_path, "exact"), label_offset="auto"))
    with pytest.warns(UserWarning, match="3 left as they were") as notes:
        Recognizer.fit(recordings, "hmm_mle", **QUICK)
    found = re.findall(r"subject(\d)\S* (\S+) s", "".join(str(note.message) for note in notes))
    assert {int(n): float(offset) for n, offset in found} == pytest.approx({2: 3, 3: -2}, abs=0.6)
    moved = read_recording(tmp_path / "subject2.csv", label_offset=3)
    assert (
        np.array(moved.activities)[moved.labels] == np.array(ACTIVITIES)[uneven(2).labels]
    ).mean() > 0.995
    column = read_recording(frame(uneven(2)), label_offset=-2).labels
    assert column.tolist() == [*read_recording(frame(uneven(2))).labels[50:], *[-1] * 50]


@pytest.mark.filterwarnings("ignore:.*outside", "ignore:label_offset=auto added")
def test_an_offset_brings_in_the_labels_that_lay_outside_the_recording(tmp_path):
    recordings = list(read_recordings(written(tmp_path, "exact"), label_offset="auto"))
    extractor = FeatureExtractor("basic", window_s=1.0)
    corpus, _ = with_aligned_labels(list(map(extractor, recordings)), 1.0, extractor.hop_s, 0)
    for number in (2, 3):  # the labels of one begin before it, and the other's end after it
        ours, truth = corpus[number - 1].relabelled(ACTIVITIES), extractor(uneven(number))
        assert ours.labels[[1, 2, -3, -2]].tolist() == truth.labels[[1, 2, -3, -2]].tolist()


@pytest.mark.filterwarnings("ignore:.*outside")
def test_label_intervals_are_merged_and_cut_where_no_offset_reaches(tmp_path):
    frame(uneven(1), labelled=False)[:500].to_csv(tmp_path / "a.csv", index=False)  # 20 s
    rows = "-30,-20,run\n-15,4,sit\n4,9,sit\n10,40,walk\n12,14,run\n"
    (tmp_path / "a_labels.csv").write_text(f"start,end,activity\n{rows}")
    assert read_recording(tmp_path / "a.csv").label_intervals is None
    bouts = read_recording(tmp_path / "a.csv", label_offset="auto").label_intervals
    assert [bouts.activities[label] for label in bouts.labels] == ["sit", "walk", "run", "walk"]
    np.testing.assert_allclose(bouts[:2], [[-10, 10, 12, 14], [9, 12, 14, 29.96]])


def test_train_takes_marks_and_align_writes_what_the_tools_read(harhmm, no_pictures, tmp_path):
    (data := tmp_path / "data").mkdir()
    own = ["data=table", f"data.path={written(data, 'marks', [1, 2, 3])}", "data.label_kind=marks"]
    code, _, notes = harhmm("train", *own, "model=lda", "features.bank=basic", f"out={tmp_path}")
    assert (code, "all subjects train" in notes) == (0, True)
    given = ["align", tmp_path, data / "subject1.csv", "--label-kind", "marks", "--out"]
    labels = []
    for name in ("a.csv", "a.eaf"):
        assert "model-labelled" in harhmm(*given, tmp_path / name)[1]
        labels.append(read_recording(data / "subject1.csv", labels=tmp_path / name).labels)
    assert (labels[0] == labels[1]).mean() > 0.995
    assert (labels[0] >= 0).mean() > 0.8
    with pytest.warns(UserWarning, match="a.eaf: is model-labelled"):
        read_recording(data / "subject1.csv", labels=tmp_path / "a.eaf")
    taps = (data / "subject1_labels.csv").read_text()
    assert "is an input too" in harhmm(*given, data / "subject1_labels.csv")[2]
    assert (data / "subject1_labels.csv").read_text() == taps
    assert "label_kind=marks" in harhmm(*given[:3], "--out", tmp_path / "b.csv")[2]
    harhmm(*given, tmp_path / "a.json")
    regions = json.loads((tmp_path / "a.json").read_text())[0]["predictions"][0]["result"]
    assert [r["value"]["end"] for r in regions] == pd.read_csv(tmp_path / "a.csv")["end"].tolist()


def test_labels_that_cannot_fit_are_refused_by_name(recognizer):
    short = replace(wearer(9, runs=1), labels=None, rough_labels=RoughLabels(np.arange(40) % 2))
    with pytest.raises(InputError, match="wearer9: 40 bouts do not fit into its 10 windows"):
        recognizer.align(short)
    with pytest.raises(InputError, match="wearer9: its labels are rough"):
        recognizer.adapt(short)
    with pytest.raises(InputError, match="wearer9: has no labels to align"):
        recognizer.align(replace(short, rough_labels=None))
    with pytest.raises(InputError, match="seconds or auto"):
        read_recording(frame(wearer(9)), label_offset="late")


def test_a_mark_that_the_signal_contradicts_gets_a_low_confidence(recognizer):
    bouts = Bouts.of(recording := wearer(9))
    labels = bouts.labels.copy()
    labels[1] = min(set(range(len(ACTIVITIES))) - set(labels[:3]))
    rough = RoughLabels(labels, (bouts.starts + bouts.ends) / 2)
    with pytest.warns(UserWarning, match="mostly sees another activity"):
        segments = recognizer.align(replace(recording, labels=None, rough_labels=rough))
    assert segments["confidence"][1] < 0.5 < segments["confidence"].median()


@pytest.mark.parametrize(
    ("text", "options", "error"),
    [
        ("time,activity\n5,walk\n5,run", {}, "taps.csv: has two marks at 5"),
        ("time,activity\n-9,walk\n9000,run", {}, "none of its marks lies within"),
        ("time,activity\n5,walk", {"label_offset": 3000}, "label_offset of 3000 s"),
        ("activity\nwalk\nrun", {"label_kind": "exact"}, "give label_kind=order"),
    ],
)
def test_a_mistake_in_a_file_of_marks_is_named(text, options, error, tmp_path):
    (labels := tmp_path / "taps.csv").write_text(text)
    options = {"labels": labels, "label_kind": "marks"} | options
    with pytest.raises(InputError, match=error):
        read_recording(frame(wearer(9), labelled=False), **options)


def test_a_mark_without_an_activity_is_reported(tmp_path):
    (labels := tmp_path / "taps.csv").write_text("time,activity\n5,walk\n9,\n20,run")
    with pytest.warns(UserWarning, match="1 mark without an activity"):
        found = read_recording(frame(wearer(9), labelled=False), labels=labels, label_kind="marks")
    assert found.rough_labels.marks.tolist() == [5, 20]


def scripted(number, seconds=(24, 4, 20, 4, 24, 4, 90, 60), script=(0, 1, 2, 1, 0, 1, 3, 2)):
    """Everyone does the same, and equal parts get most of it wrong in the same way."""
    whole = wearer(number, seconds=100.0, rate=25.0, runs=4)
    lengths = 25 * np.array(seconds) * np.random.default_rng(number).uniform(0.9, 1.1, len(script))
    kept = np.concatenate(
        [np.flatnonzero(whole.labels == a)[: int(n)] for a, n in zip(script, lengths, strict=True)]
    )
    exact = replace(
        whole,
        samples=whole.samples[kept],
        times=whole.times[: len(kept)],
        labels=whole.labels[kept],
    )
    return exact, replace(exact, labels=None, rough_labels=RoughLabels(np.array(script)))


def test_one_script_with_uneven_bouts_is_learned_from_its_order_with_a_warning():
    exact, rough = zip(*map(scripted, range(1, 6)), strict=True)
    assert (rough[0].rough_labels.guess(rough[0].times) != exact[0].labels).mean() > 0.6
    with pytest.warns(UserWarning, match="one order for most recordings"):
        model = Recognizer.fit(rough, "hmm_mle", **QUICK)
    assert model.evaluate(scripted(9)[0]).metrics["time_error"] < 8


def test_orders_start_from_a_recording_with_exact_labels(recwarn):
    model = Recognizer.fit([uneven(6), *(scripted(n)[1] for n in range(1, 5))], "hmm_mle", **QUICK)
    assert model.evaluate(scripted(9)[0]).metrics["time_error"] < 8
    assert not [note for note in recwarn if "one order" in str(note.message)]


def test_a_stuck_sensor_and_an_unused_activity_do_not_stop_the_alignment(tmp_path):
    marked = list(read_recordings(written(tmp_path, "marks"), label_kind="marks"))
    marked[0] = replace(marked[0], activities=(*marked[0].activities, "swim"))
    stuck = replace(uneven(7), samples=np.ones_like(uneven(7).samples), labels=None)
    model = Recognizer.fit([*marked, stuck], "hmm_mle", **QUICK)
    assert tuple(model.activities) == ACTIVITIES
    assert model.evaluate(uneven(9)).metrics["time_error"] < 8


def test_plots_show_the_marks(tmp_path):
    recording = read_recording(written(tmp_path, "marks", [1]) / "subject1.csv", label_kind="marks")
    bands = plots.signal(recording).axes[0]
    drawn = [path.vertices[:4, 0].mean() for bars in bands.collections for path in bars.get_paths()]
    np.testing.assert_allclose(sorted(drawn), recording.rough_labels.marks)


def test_windows_without_data_favour_no_activity_and_teach_nothing():
    random, labels = np.random.default_rng(0), np.arange(90) // 30
    corpus = []
    for subject in "abc":
        features = (random.normal(size=(90, 4)) + 3 * labels[:, None]).astype("float32")
        features[:10] = np.nan
        windows = Windows.unlabelled(features, np.arange(90.0), np.arange(90) == 89)
        corpus.append(replace(windows, subject=subject))
    classifier = HeldOutClassifier(corpus, [labels] * 3, seed=0)
    weights = torch.eye(3)[labels]
    without = weights * (torch.arange(90) >= 10)[:, None]
    for method in (classifier.scores, classifier.personal_scores):
        scores = method([weights] * 3)[0]
        assert not scores[:10].any()
        assert (scores[10:].argmax(1).numpy() == labels[10:]).mean() > 0.95
        torch.testing.assert_close(scores, method([without] * 3)[0])


@pytest.mark.filterwarnings("ignore:.*stamps show", "ignore:.*outside")
def test_marks_and_intervals_move_with_the_rows_that_a_given_rate_spaces_anew(tmp_path):
    frame(uneven(1), labelled=False)[:500].to_csv(path := tmp_path / "a.csv", index=False)  # 25 Hz
    (tmp_path / "a_labels.csv").write_text("time,activity\n4,sit\n16,run\n")
    marks = read_recording(path, label_kind="marks", rate_hz=50).rough_labels.marks
    np.testing.assert_allclose(marks, [2, 8])
    (tmp_path / "a_labels.csv").write_text("start,end,activity\n-2,4,sit\n4,22,run\n")
    bouts = read_recording(path, label_offset="auto", rate_hz=50).label_intervals
    np.testing.assert_allclose(bouts[:2], [[-1, 2], [2, 11]])
