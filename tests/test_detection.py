"""Probabilities, class weights at prediction, and the figures of a target activity."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score
from synthetic import wearer, write

from harhmm import InputError, Recognizer
from harhmm.evaluation import Evaluation, evaluation_sections, plots

COLUMNS = ["p_lie", "p_run", "p_sit", "p_walk"]
ODD = wearer(14, quirk=0.6, runs=12)


def unsure(wearers, **changes):
    """A model whose posteriors lie well between 0 and 1."""
    return Recognizer.fit(wearers, "hmm_mle", emission_scale=0.002, validation=0, **changes)


@pytest.fixture(scope="module")
def recognizer(wearers):
    return unsure(wearers)


def by_hand(truth, predicted, **columns):
    """A second for each letter; a full stop is not scored."""
    truths = [None if letter == "." else letter for letter in truth]
    rows = {"subject": "ann", "truth": truths, "predicted": list(predicted), "confidence": 0.9}
    return pd.DataFrame(rows | {"hop_s": 1.0} | columns)


def test_events_are_found_by_any_overlap():
    windows = by_hand("wwfffwwffww..wwffw", "wwwwffwwwwffffwffw")
    figures = Evaluation(windows, target="F").metrics["target"]
    assert figures["sensitivity"] == pytest.approx(100 * 3 / 7)
    assert figures["specificity"] == pytest.approx(100 * 6 / 9)
    assert figures["precision"] == pytest.approx(50)
    assert figures["event_sensitivity"] == pytest.approx(100 * 2 / 3)
    assert figures["n_false_alarms"] == 2  # one on either side of the unscored time
    assert figures["false_alarms_per_hour"] == pytest.approx(3600 * 2 / 16)
    assert figures["auroc"] is None


def test_the_curves_weigh_windows_by_their_time():
    random = np.random.default_rng(0)
    truth, hops = random.choice(list("fw"), 300), random.choice([0.5, 1.0, 2.0], 300)
    scores = (random.random(300) + 0.4 * (truth == "f") * hops) / 2
    subjects = np.repeat(["ann", "bob"], 150)
    windows = by_hand(truth, truth, p_f=scores, hop_s=hops, subject=subjects)
    evaluation = Evaluation(windows, target="f")
    figures, given = evaluation.metrics["target"], (truth == "f", scores)
    assert figures["auroc"] == pytest.approx(100 * roc_auc_score(*given, sample_weight=hops), 1e-5)
    expected = 100 * average_precision_score(*given, sample_weight=hops)
    assert figures["average_precision"] == pytest.approx(expected, 1e-5)
    own = 100 * roc_auc_score(truth[150:] == "f", scores[150:], sample_weight=hops[150:])
    assert figures["per_subject"]["bob"]["auroc"] == pytest.approx(own, 1e-5)
    roc = evaluation.curves("bob")["roc"]
    assert -np.trapezoid(roc["sensitivity"], roc["specificity"]) / 100 == pytest.approx(own, 1e-4)


def test_a_subject_without_the_target_has_no_sensitivity():
    windows = by_hand("ffwwww", "fwwwfw", subject=list("aaabbb"), p_f=0.5)
    evaluation = Evaluation(windows, target="f")
    figures = evaluation.metrics["target"]["per_subject"]["b"]
    assert figures["sensitivity"] is None
    assert figures["specificity"] == pytest.approx(100 * 2 / 3)
    json.dumps(evaluation.metrics, allow_nan=False)
    assert "Detection of f" in [title for title, *_ in evaluation_sections(evaluation)]


def test_durations_boundaries_and_the_constant_answer():
    evaluation = Evaluation(by_hand("aaaaabbbbbaaaaa.bbb", "aaaaaaabbbbaaaaaaaa"))
    metrics = evaluation.metrics
    assert metrics["commonest_error"] == pytest.approx(100 * 8 / 18)
    own = metrics["per_activity"]["b"]
    assert own["duration_error"] == pytest.approx(-50)
    assert own["start_error_s"] == 2
    assert own["end_error_s"] == 1
    assert metrics["per_activity"]["a"]["start_error_s"] == 1  # not that of the recording
    assert evaluation.disagreements()["disputed_s"].tolist() == [3, 2, 1]
    assert evaluation.summary()["lowest recall"].startswith("b (37.5%")


def test_a_wrong_label_heads_the_bouts_to_check(recognizer):
    recording = wearer(8)
    wrong = (recording.times >= 30) & (recording.times < 45)
    true = recording.labels[wrong][0]
    (other,) = {0, 1, 2, 3} - set(recording.labels[(recording.times > 20) & (recording.times < 50)])
    recording.labels[wrong] = other
    worst = recognizer.evaluate(recording).disagreements().iloc[0]
    assert [worst["start"], worst["end"]] == pytest.approx([30, 45])
    assert worst["predicted"] == recording.activities[true]


def test_the_sensitivity_is_that_of_the_segments_over_the_samples(recognizer):
    segments = recognizer.predict(ODD)
    answers = segments["activity"].to_numpy()[np.searchsorted(segments["end"], ODD.times + 0.01)]
    for code, name in enumerate(ODD.activities):
        figures = recognizer.evaluate(ODD, target=name).metrics["target"]
        found, spared = answers[ODD.labels == code] == name, answers[ODD.labels != code] != name
        assert figures["sensitivity"] == pytest.approx(100 * found.mean(), abs=0.2)
        assert figures["specificity"] == pytest.approx(100 * spared.mean(), abs=0.2)


def test_probabilities_are_the_posteriors_of_the_hmm(recognizer):
    table = recognizer.predict(ODD, probabilities=True)
    assert table.drop(columns=COLUMNS).equals(recognizer.predict(ODD, windows=True))
    x, _, lengths = recognizer.features.batch([ODD])
    np.testing.assert_allclose(table[COLUMNS], recognizer.hmm.classify(x, lengths)[1][0], atol=1e-4)
    merged = recognizer.evaluate(ODD, rename={"lie": "rest", "sit": "rest"}, target="rest").windows
    np.testing.assert_allclose(merged["p_rest"], table["p_lie"] + table["p_sit"], atol=1e-6)


def test_class_weights_at_prediction_are_those_of_training(recognizer, wearers):
    trained = unsure(wearers, class_weights=(weights := {"Walk": 5}))
    given = recognizer.predict(ODD, probabilities=True, class_weights=weights)
    expected = trained.predict(ODD, probabilities=True)
    np.testing.assert_allclose(given[COLUMNS], expected[COLUMNS], atol=1e-3)
    assert given["p_walk"].sum() > recognizer.predict(ODD, probabilities=True)["p_walk"].sum() + 1
    scored = recognizer.evaluate(ODD, class_weights=weights).windows
    assert scored["predicted"].tolist() == given["activity"].tolist()


def test_a_stream_takes_both_and_keeps_them_in_its_state(recognizer, tmp_path):
    options = {"probabilities": True, "class_weights": {"walk": 5}}
    stream = recognizer.stream(3600, **options)
    first = stream.push(ODD.samples[:1000])
    stream.save(tmp_path / "state")
    stream = recognizer.stream(resume=tmp_path / "state")
    table = pd.concat([first, stream.push(ODD.samples[1000:]), stream.flush()])
    expected = recognizer.predict(ODD, **options)
    np.testing.assert_allclose(table[COLUMNS], expected[COLUMNS], atol=1e-3)
    assert stream.adapted().predict(ODD).equals(recognizer.predict(ODD))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"class_weights": {"fly": 2}}, "activity in class_weights 'fly'"),
        ({"class_weights": {"walk": 0}}, "above 0"),
        ({"class_weights": {"walk": float("nan")}}, "above 0"),
        ({"class_weights": [1, 2]}, "numbers by name"),
        ({"target": "fly"}, "target 'fly'"),
    ],
)
def test_bad_options(recognizer, options, message):
    with pytest.raises(InputError, match=message):
        recognizer.evaluate(ODD, **options)


@pytest.mark.parametrize("percent", [40, 90])
def test_training_reaches_a_sensitivity_on_the_validation_subject(wearers, percent):
    def sensitivity(**options):
        windows = model.evaluate(ODD, **options).predictions.query("truth == 'sit'")
        return 100 * (windows["predicted"] == "sit").mean()

    options = {"validation_subjects": [ODD.subject], "refit": False, "emission_scale": 0.002}
    model = Recognizer.fit([*wearers, ODD], "hmm_mle", sensitivity={"sit": percent}, **options)
    assert sensitivity() >= percent > sensitivity(class_weights={"sit": 0.98})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensitivity": {"sit": 0.8}}, "a percentage"),
        ({"sensitivity": {"fly": 80}}, "model.sensitivity 'fly'"),
        ({"sensitivity": {"sit": 80}, "validation": 0}, "needs validation data"),
    ],
)
def test_a_sensitivity_that_cannot_be_chosen(wearers, changes, message):
    with pytest.raises(InputError, match=message):
        Recognizer.fit(wearers, **changes)


@pytest.mark.usefixtures("no_pictures")
def test_the_commands(harhmm, tmp_path, recognizer):
    recognizer.save(model_file := tmp_path / "model.safetensors")
    write(ODD, file := tmp_path / "odd.csv")
    flags = "--probabilities", "--class-weights", "walk=5,sit=0.5"
    expected = recognizer.predict(file, probabilities=True, class_weights={"walk": 5, "sit": 0.5})
    assert harhmm("predict", model_file, file, *flags, "--out", tmp_path / "p.csv")[0] == 0
    out = tmp_path / "scores"
    code, text, _ = harhmm("evaluate", model_file, file, *flags, "--target", "walk", "--out", out)
    assert code == 0
    assert text.index("walk: sensitivity") < text.index("accuracy")
    for written in (tmp_path / "p.csv", out / "predictions.csv"):
        np.testing.assert_allclose(pd.read_csv(written)[COLUMNS], expected[COLUMNS], atol=1e-5)
    code, _, errors = harhmm("predict", model_file, file, "--class-weights", "walk=much")
    assert code != 0
    assert "needs a number" in errors


@pytest.mark.usefixtures("no_pictures")
def test_a_run_compares_the_target_before_and_after_adaptation(harhmm, folder, tmp_path):
    run = "train", "data=table", f"data.path={folder}", "model=hmm_mle", "model.emission_scale=0.01"
    assert harhmm(*run, "adapt=map", "target=sit", f"out={tmp_path}")[0] == 0
    figures = json.loads((tmp_path / "metrics.json").read_text())["target"]
    for own in (figures, *figures["per_subject"].values()):
        assert own["auroc_before"] > 50
        assert own["sensitivity_before"] > 50
    assert f"hmm_mle on {folder.name}," in (tmp_path / "report.html").read_text()
    assert "target 'fly'" in harhmm(*run, "target=fly", f"out={tmp_path / 'no'}")[2]


def test_timelines_count_seconds_and_show_the_worst_by_time():
    windows = by_hand("aaaabb", "aaaaab", subject=list("xxyyzz"), hop_s=2.5)
    (axes,) = plots.timelines(Evaluation(windows), count=1).axes
    assert axes.get_title("left").startswith("subject z")
    assert axes.get_xlim() == (0, 5)
    assert "1 of 3 subjects" in axes.get_xlabel()
