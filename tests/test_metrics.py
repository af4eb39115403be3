"""The metrics, the confidence and the radius of known windows, against other implementations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.calibration import _sigmoid_calibration
from sklearn.metrics import confusion_matrix, f1_score, precision_recall_fscore_support
from synthetic import corpus_of, tiny, wearer

from harhmm.evaluation import Evaluation
from harhmm.experiments._results import Outcome, _add_validation_error
from harhmm.recognizer._confidence import NoveltyDetector, calibrate, confidence
from harhmm.recognizer._training import _projected_sample, fit_novelty

NAMES = ["a", "b", "c"]


@pytest.fixture(scope="module")
def table():
    """Subjects of unequal size and error, and mistakes that favour `a`."""
    random, sizes = np.random.default_rng(0), [307, 19, 31, 11, 23, 17]
    truth = random.choice(NAMES, sum(sizes), p=[0.2, 0.3, 0.5])
    rates = np.repeat([0.05, 0.5, 0.6, 0.4, 0.7, 0.3], sizes)
    rows = {"subject": np.repeat(list("123456"), sizes), "truth": truth, "confidence": 0.8}
    rows["predicted"] = np.where(random.random(len(truth)) < rates, "a", truth)
    rows["predicted_before"] = np.where(random.random(len(truth)) < 0.6, "b", truth)
    return pd.DataFrame(rows).assign(seconds=random.uniform(1, 9, len(truth)))


@pytest.fixture(scope="module")
def evaluation(table):
    unscored = table[:9].assign(truth=None)
    return Evaluation(pd.concat([table, unscored]), table.drop(columns="predicted_before"))


def test_the_figures_of_each_activity_are_scikit_learns(table, evaluation):
    metrics, columns = evaluation.metrics, (table["truth"], table["predicted"])
    *shares, counts = precision_recall_fscore_support(*columns)
    ours = pd.DataFrame(metrics["per_activity"]).T
    for name, expected in zip(("precision", "recall", "f1"), shares, strict=True):
        assert ours[name].tolist() == pytest.approx(100 * expected, abs=1e-4)
        assert metrics[name] == pytest.approx(100 * expected.mean(), abs=1e-4)
    assert ours["n_windows"].tolist() == counts.tolist()
    assert evaluation.confusion.to_numpy().tolist() == confusion_matrix(*columns).tolist()
    by_time = f1_score(*columns, average="macro", sample_weight=table["seconds"])
    assert metrics["time_f1"] == pytest.approx(100 * by_time)


@pytest.mark.parametrize("key", ["arer", "time_error"])
def test_errors_and_their_intervals_pool_the_subjects_by_size(table, evaluation, key):
    weights = table["seconds"] if key == "time_error" else pd.Series(1, table.index)
    wrong = (100 * weights * (table["truth"] != table["predicted"])).groupby(table["subject"]).sum()
    sizes, metrics = weights.groupby(table["subject"]).sum(), evaluation.metrics
    assert metrics[key] == pytest.approx(wrong.sum() / sizes.sum())
    assert {s: own[key] for s, own in metrics["per_subject"].items()} == pytest.approx(
        dict(wrong / sizes)
    )
    picks = np.random.default_rng(1).integers(6, size=(50_000, 6))
    pooled = wrong.to_numpy()[picks].sum(1) / sizes.to_numpy()[picks].sum(1)
    expected = np.percentile(pooled, [2.5, 97.5]).tolist()
    assert metrics[f"{key}_interval"] == pytest.approx(expected, abs=1)  # it has fewer resamples


def test_adaptation_is_tested_against_the_same_subjects_before(table, evaluation):
    after, before = (
        (table["truth"] != table[column]).groupby(table["subject"]).mean()
        for column in ("predicted", "predicted_before")
    )
    tests = evaluation.metrics["paired_tests"]["before"]
    assert tests["t_test_p"] == pytest.approx(stats.ttest_1samp(after - before, 0).pvalue)
    assert tests["wilcoxon_p"] == pytest.approx(stats.wilcoxon(after - before).pvalue)


@pytest.mark.parametrize(
    ("subjects", "truth", "predicted", "f1", "pieces"),
    [
        ("1111", "aaaa", "aabb", 0, 1),  # half of the union is not enough
        ("11111", "aaaaa", "aaabb", 200 / 3, 1),  # a boundary that is off breaks nothing up
        ("1111111", "aaaaaaa", "abaabba", 0, 3),
        ("1122", "aaaa", "aabb", 50, 1),  # no segment goes on into another subject
        ("111111", "aabbbb", "aaaaab", 0, 1),
    ],
)
def test_segments(subjects, truth, predicted, f1, pieces):
    rows = {"subject": list(subjects), "truth": list(truth), "predicted": list(predicted)}
    metrics = Evaluation(pd.DataFrame(rows).assign(confidence=0.9)).metrics
    assert metrics["segment_f1"] == pytest.approx(f1)
    assert metrics["fragmentation"] == pieces


def test_the_time_nearest_to_a_held_out_window_is_not_scored(recognizer):
    pipeline, (windows,) = recognizer._pipeline, corpus_of(recognizer, wearer(9))
    first_ten = windows.only(np.arange(len(windows)) < 10)
    seconds = pipeline.seconds_beside_truth(first_ten, pipeline.decode(windows))
    assert seconds["seconds"].sum() == pytest.approx(2.56 / 2 + 9.5 * 1.28)


def test_the_calibration_is_platts_also_for_few_mistakes():
    generator = torch.Generator().manual_seed(0)
    logits = 9 * torch.rand(400, generator=generator)
    right = torch.rand(400, generator=generator) < (0.9 * logits + 1).sigmoid()
    slope, intercept = _sigmoid_calibration(logits.double().numpy(), right.numpy())
    expected = (-slope * logits - intercept).sigmoid()
    ours = confidence(logits.sigmoid(), calibrate(logits.sigmoid(), right))
    assert 3 < (~right).sum() < 40
    torch.testing.assert_close(1 - ours, 1 - expected, rtol=0.25, atol=1e-4)
    sure = torch.full((98,), 0.999)
    assert confidence(sure, calibrate(sure, sure > 0))[0] == pytest.approx(0.99, abs=1e-3)
    assert confidence(sure, calibrate(sure, sure < 0))[0] == pytest.approx(0.01, abs=1e-3)


def test_the_validation_subjects_set_the_confidence_and_widen_the_radius(wearers):
    stranger = replace(wearer(14, quirk=0.6), subject="new")
    model = tiny(
        [*wearers[:3], stranger], "lda", validation=0.2, validation_subjects="new", refit=False
    )
    pipeline, (windows,) = model._pipeline, corpus_of(model, stranger)
    answers, posteriors = model.hmm.classify(torch.from_numpy(windows.features))
    expected = calibrate(posteriors.amax(1), answers == torch.from_numpy(windows.labels))
    torch.testing.assert_close(pipeline.calibration, expected)
    # With the stranger held out, the first pass has this radius and would need the wider one.
    first = tiny(wearers[:3], "lda")._pipeline
    wider = first.novelty.enclosing(_projected_sample(first.hmm, [windows], 0), 1.5)
    own = fit_novelty(pipeline.hmm, corpus_of(model, [*wearers[:3], stranger]), first.recipe, 0)
    assert wider.radius > 2 * first.novelty.radius
    expected = own.radius * wider.radius / first.novelty.radius
    torch.testing.assert_close(pipeline.novelty.radius, expected)


def test_a_window_is_unknown_beyond_the_radius_of_every_centre():
    centres, known = torch.tensor([[0.0], [10.0]]), torch.tensor([[1.0], [7.0]])
    detector = NoveltyDetector(centres).enclosing(known, deviations=2)
    assert detector(torch.tensor([[-4.1], [3.9], [5.0], [13.9]])).tolist() == [1, 0, 1, 0]


def test_the_folds_validation_errors_are_pooled_by_their_time():
    logs = [(10.0, 15, 2.0), (None, 0, 1.0), (50.0, 10, 1.0)]
    keys, outcome = ("validation_error", "validation_windows", "hop_s"), Outcome({}, {})
    _add_validation_error(outcome, [dict(zip(keys, log, strict=True)) for log in logs])
    assert outcome.metrics["validation_error"] == 20
