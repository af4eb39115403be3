import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from torch.testing import assert_close

from harhmm import WOHMM, InputError, smooth
from harhmm.emissions import Examples, Trees, WeightedObservation

NAMES = ["walk", "run", "sit", "stand", "lie", "cycle"]


def classified(form, classes=6, seed=0, shortest=4, longest=25, rows=4000):
    """Scores of a classifier that is about 85% right, and the truth."""
    random = np.random.default_rng(seed)
    order = random.integers(1, classes, rows).cumsum() % classes
    truth = np.repeat(order, random.integers(shortest, longest + 1, rows))[:rows]
    noise = random.normal(size=(rows, classes))
    hot = np.eye(classes)[truth]
    lead = np.quantile((noise - 99 * hot).max(1) - noise[hot > 0], 0.85)
    logits = noise + lead * hot
    return {
        "probabilities": softmax(lead * logits, 1),
        "overconfident": softmax(30 * logits, 1),
        "timid": softmax(0.1 * logits, 1),
        "logits": 5 * logits - 100,
        "pairwise votes": logits.argsort(1).argsort(1),
        "forest votes": random.multinomial(50, softmax(3 * logits, 1)),
        "one vote": np.eye(classes)[logits.argmax(1)],
    }[form], truth


@pytest.mark.parametrize("classes", [3, 6, 12])
@pytest.mark.parametrize(
    "form",
    [
        "probabilities",
        "overconfident",
        "timid",
        "logits",
        "pairwise votes",
        "forest votes",
        "one vote",
    ],
)
def test_smoothing_removes_two_thirds_of_the_errors(form, classes):
    scores, truth = classified(form, classes)
    assert (smooth(scores)["activity"] != truth).mean() <= (scores.argmax(1) != truth).mean() / 3


@pytest.mark.parametrize("form", ["probabilities", "pairwise votes"])
def test_smoothing_does_no_harm_without_runs(form):
    scores, truth = classified(form)
    order = np.random.default_rng(0).permutation(len(truth))
    assert (smooth(scores[order])["activity"] != truth[order]).mean() < 0.16


def test_the_papers_emission_and_its_case_of_equal_scores():
    emission = WeightedObservation(3, 3, calibrate=False)
    emission.confusion.copy_(torch.tensor([[0.8, 0.2, 0], [0.1, 0.9, 0], [0, 0, 1]]))
    weights = torch.tensor([[0.75, 0.25, 0], [1 / 3, 1 / 3, 1 / 3]])
    expected = torch.cosine_similarity(weights[:, None], emission.confusion, dim=2)
    assert_close(emission(torch.tensor([[5.0, 3, 2], [1, 1, 1]])).exp(), expected)


def test_w_trans_is_equation_18():
    scores = classified("probabilities", 3, rows=60)[0]
    model = WOHMM(3, np.eye(3) + 0.1, calibrate=False).double().fit(scores, max_iter=2)
    emitted = model.emission(torch.tensor(scores)).exp().detach().numpy()
    old = model.history[0].numpy()
    forward, backward = [emitted[0] / 3], [np.ones(3)]
    for step in range(1, 60):
        forward.append(forward[-1] @ old * emitted[step])
        backward.insert(0, old @ (emitted[-step] * backward[0]))
    counts = (
        sum(np.outer(forward[t], emitted[t + 1] * backward[t + 1]) * old for t in range(59))
        / forward[-1].sum()
    )
    counts += 0.5 / 3
    np.testing.assert_allclose(model.history[1], counts / counts.sum(1, keepdims=True), rtol=1e-8)


def test_the_gradient_finds_what_w_trans_finds():
    scores = classified("probabilities")[0]
    learned = [
        WOHMM(6, method=method).fit(scores, max_iter=30).transition
        for method in ("w_trans", "gradient")
    ]
    assert_close(*learned, atol=0.01, rtol=0)


def test_revising_changes_only_doubted_labels():
    scores = classified("logits")[0]
    model = WOHMM(6).fit(scores)
    revised, posteriors = model.decode(scores, decoder="revise")
    doubted = posteriors[np.arange(len(scores)), scores.argmax(1)] < 0.2
    assert doubted.any()
    np.testing.assert_array_equal(
        revised, np.where(doubted, posteriors.argmax(1), scores.argmax(1))
    )


def test_the_confusion_comes_from_out_of_fold():
    generator = torch.Generator().manual_seed(0)
    emission = WeightedObservation(2, 3, Trees)
    emission.initialize(Examples(torch.randn(600, 3, generator=generator), torch.arange(600) % 2))
    assert emission.confusion.diag().max() < 0.65  # the tree knows its training noise by heart


def test_labels_or_a_confusion_matrix_mend_a_biased_classifier(harhmm, tmp_path):
    scores, truth = classified("logits")
    table = pd.DataFrame(scores[:, [1, 0, 2, 3, 4, 5]], columns=NAMES)
    names = np.array(NAMES, object)[truth]
    labels = np.where(np.arange(len(truth)) % 8 == 0, names, None)
    confusion = pd.crosstab(names, table.idxmax(axis=1).to_numpy())
    assert (smooth(table)["activity"] != names).mean() > 0.25
    assert (smooth(table, confusion=confusion)["activity"] != names).mean() < 0.05
    table.to_csv(tmp_path / "scores.csv")
    table.assign(label=labels).to_csv(tmp_path / "labelled.csv", sep=";", decimal=",", index=False)
    pd.Series(labels, name="activity").to_csv(tmp_path / "labels.csv", index=False)
    confusion.to_csv(tmp_path / "confusion.csv")
    for arguments in (
        ["labelled.csv"],
        ["scores.csv", "--labels", "labels.csv"],
        ["scores.csv", "--confusion", "confusion.csv"],
    ):
        paths = [a if a.startswith("-") else tmp_path / a for a in arguments]
        assert harhmm("smooth", *paths, "--out", tmp_path / "out.csv")[0] == 0
        written = pd.read_csv(tmp_path / "out.csv")
        assert list(written) == ["activity", "confidence"]
        assert (written["activity"] != names).mean() < 0.05


def test_empty_rows_are_passed_over_with_a_note(tmp_path):
    (tmp_path / "scores.csv").write_text("a,b\n0.1,0.9\n,\n0.3,0.7")
    with pytest.warns(UserWarning, match="line 3 holds no scores"):
        assert smooth(tmp_path / "scores.csv")["activity"].tolist() == ["b", "b"]


def test_columns_beside_the_scores_are_no_scores():
    scores, truth = classified("probabilities", rows=600)
    table = pd.DataFrame(scores)
    plain = smooth(table)
    pd.testing.assert_frame_equal(smooth(table.assign(activity=scores.argmax(1))), plain)
    pd.testing.assert_frame_equal(smooth(table.assign(confidence=scores.max(1))), plain)
    with pytest.warns(UserWarning, match="remarks holds no numbers"):
        pd.testing.assert_frame_equal(smooth(table.assign(remarks="checked")), plain)
    assert (plain["activity"] != truth).any()
    with pytest.warns(UserWarning, match="every row has a label"):
        smooth(table.assign(activity=truth))


def test_labels_do_not_pass_for_answers():
    truth = np.repeat(["sit", "walk"] * 5, 30)
    noise = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1], 300), columns=["sit", "walk"])
    with pytest.warns(UserWarning, match="fix no row's answer"):
        assert (smooth(noise, labels=truth)["activity"] == truth).mean() < 0.75
    with pytest.warns(UserWarning, match="repeats the label in 100 rows"):
        answers = smooth(noise, labels=[*truth[:100], *[None] * 200])["activity"]
    assert answers[:100].tolist() == truth[:100].tolist()


def test_an_odd_row_of_scores_changes_no_distant_answer():
    scores, _ = classified("probabilities", rows=600)
    model, damaged = WOHMM(6).fit(scores), scores.copy()
    damaged[-1] = 0
    np.testing.assert_allclose(
        model.decode(damaged)[1][:400], model.decode(scores)[1][:400], atol=1e-5
    )


def test_tiny_and_flat_input():
    assert smooth([[0.2, 0.8]])["activity"].tolist() == [1]
    assert smooth(np.ones((5, 2)))["confidence"].between(0.4, 0.8).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n0.1,0.9\n0.5,\n0.3,0.7\n", "line 3: the score of b is missing"),
        ("a,b\n0.1,0.9\n0.2,oops\n0.3,0.7\n", "line 3: b holds 'oops'"),
        ("a,b\n", "no rows"),
        ("a,b,label\n0.1,0.9,c\n", "the label 'c' is none of a, b"),
    ],
)
def test_bad_scores(text, message, tmp_path):
    (tmp_path / "scores.csv").write_text(text)
    with pytest.raises(InputError, match=f"scores.csv: .*{message}"):
        smooth(tmp_path / "scores.csv")


def test_an_activity_may_be_named_like_a_position():
    scores = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1], 60), columns=["ROW", "walk"])
    assert set(smooth(scores.assign(window=np.arange(60) % 30))["activity"]) == {"ROW", "walk"}
