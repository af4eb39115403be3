"""Durations, paths, forecasts and criteria, against enumeration and hmmlearn."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from hmmlearn import hmm as hmmlearn
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

from harhmm import HMM, WOHMM, InputError
from harhmm.emissions import Gaussian
from harhmm.transitions import ActivityGraph, Durations, InputDriven

TRANSITION = np.array([[0.6, 0.3, 0.1], [0.0, 0.5, 0.5], [0.3, 0.3, 0.4]])
INITIAL = np.array([0.2, 0.5, 0.3])
SCORES = np.random.default_rng(0).normal(size=(6, 3))
PATHS = np.array(list(itertools.product(range(3), repeat=6)))


def scorer(transitions=None):
    """Its data are its log emissions."""
    model = HMM(3, nn.Identity(), transitions=transitions).double()
    model.transition, model.initial = TRANSITION, INITIAL
    return model


def joint(paths=PATHS):
    chances = INITIAL[paths[:, 0]] * TRANSITION[paths[:, :-1], paths[:, 1:]].prod(1)
    return chances * np.exp(SCORES[np.arange(paths.shape[1]), paths].sum(1))


def by_step(chances, paths=PATHS):
    return np.einsum("p,pts->ts", chances / chances.sum(), np.eye(3)[paths])


def test_the_best_paths_are_those_of_enumeration():
    totals, states = scorer().best_paths([SCORES, SCORES[:1]], n_paths=7)
    order = np.argsort(-joint())[:7]
    np.testing.assert_allclose(totals[0], np.log(joint()[order]))
    np.testing.assert_array_equal(states[0].T, PATHS[order])
    assert states[1][0, 3:].tolist() == [-1] * 4
    assert np.isneginf(totals[1, 3:]).all()


def test_drawn_paths_follow_the_posterior():
    drawn = scorer().sample_paths(SCORES, n_paths=40_000, seed=0).T
    seen = np.bincount(drawn @ 3 ** np.arange(5, -1, -1), minlength=len(PATHS)) / len(drawn)
    assert not seen[joint() == 0].any()
    np.testing.assert_allclose(seen, joint() / joint().sum(), atol=0.005)


def test_paths_follow_transitions_that_change():
    torch.manual_seed(0)
    model = HMM(3, nn.Identity(), transitions=InputDriven(3, 1, nn.Linear(1, 9))).double()
    x = np.c_[SCORES, 3 * np.arange(6.0)]
    assert model.best_paths(x)[1][:, 0].tolist() == model.predict(x).tolist()
    shares = np.eye(3)[model.sample_paths(x, n_paths=20_000, seed=0)].mean(1)
    np.testing.assert_allclose(shares, model.predict_proba(x), atol=0.015)


def test_filter_forecast_and_stationary():
    model, short = scorer(), np.unique(PATHS[:, :4], axis=0)
    filtered = by_step(joint(short), short)[-1]
    np.testing.assert_allclose(model.filter(SCORES)[3], filtered)
    ahead = [filtered @ np.linalg.matrix_power(TRANSITION, n) for n in range(1, 6)]
    np.testing.assert_allclose(model.forecast([SCORES, SCORES[:4]], n_steps=5)[1], ahead)
    np.testing.assert_allclose(model.stationary(), np.linalg.matrix_power(TRANSITION, 200)[0])
    model.transition = np.roll(np.eye(3), 1, 1)
    np.testing.assert_allclose(model.stationary(), np.full(3, 1 / 3))


def clusters(count=3, steps=600):
    states = np.arange(steps) // 20 % count
    return np.c_[5.0 * states, states % 2] + np.random.default_rng(0).normal(size=(steps, 2))


@pytest.mark.parametrize("covariance", ["diag", "full", "tied"])
def test_criteria_agree_with_hmmlearn(covariance):
    x, ours = clusters(), HMM(3, Gaussian(3, 2, covariance)).double()
    theirs = hmmlearn.GaussianHMM(3, covariance)
    theirs.n_features, theirs.startprob_, theirs.transmat_ = (
        2,
        np.full(3, 1 / 3),
        np.full((3, 3), 1 / 3),
    )
    theirs.means_, theirs.covars_ = (
        p.detach().numpy() for p in (ours.emission.means, ours.emission.covariances)
    )
    assert (ours.aic(x), ours.bic(x)) == pytest.approx((theirs.aic(x), theirs.bic(x)), abs=1e-6)
    ours.transition_logits.requires_grad_(False)
    assert ours.aic(x) == pytest.approx(theirs.aic(x) - 12, abs=1e-6)


def test_durations_agree_with_a_sum_over_segmentations():
    least, stages, means = np.array([2, 1, 3]), np.array([1, 3, 2]), np.array([3.0, 2.5, 4.0])
    model = scorer(Durations(3, least.tolist(), stages.tolist()))
    model.transitions.mean_lengths = means
    laws = [
        stats.nbinom(r, r / (r + m - d), d) for d, r, m in zip(least, stages, means, strict=True)
    ]
    leaving = TRANSITION * (1 - np.eye(3))
    leaving /= leaving.sum(1, keepdims=True)
    lasting, going_on = (
        [[f(law, n) for n in range(7)] for law in laws]
        for f in (lambda law, n: law.pmf(n), lambda law, n: law.sf(n - 1))
    )
    chances = INITIAL[PATHS[:, 0]] * np.exp(SCORES[np.arange(6), PATHS].sum(1))
    for number, path in enumerate(PATHS):
        bouts = [(state, len(list(run))) for state, run in itertools.groupby(path)]
        for (state, length), (following, _) in itertools.pairwise(bouts):
            chances[number] *= lasting[state][length] * leaving[state, following]
        chances[number] *= going_on[bouts[-1][0]][bouts[-1][1]]
    assert model.score(SCORES) == pytest.approx(np.log(chances.sum()))
    np.testing.assert_allclose(model.predict_proba(SCORES), by_step(chances), atol=1e-12)
    np.testing.assert_allclose(
        model.transitions.length_probabilities(6).detach(), np.array(lasting)[:, 1:]
    )


@pytest.mark.parametrize("between", [lambda: 3, lambda: ActivityGraph([2, 1])])
def test_em_learns_the_lengths(between):
    truth = HMM(3, Gaussian(3, 1), transitions=Durations(between(), least=4)).double()
    wanted = [8.0, 20.0, 12.0][: truth.transitions.n_labels]
    truth.transitions.mean_lengths, truth.emission.means = wanted, [[0.0], [4.0], [8.0]]
    x, states = truth.sample(4000, seed=0)
    labels = truth.transitions.owner[states]
    assert labels.unique_consecutive(return_counts=True)[1][:-1].min() >= 4
    few = labels.where(torch.arange(4000) % 50 == 0, -1)
    model = HMM(3, transitions=Durations(between(), least=4)).fit(x, labels=few, max_iter=25, tol=0)
    assert np.diff(model.history).min() > -0.01
    np.testing.assert_allclose(model.transitions.mean_lengths.detach(), wanted, rtol=0.1)
    model(x, labels=few).sum().backward()
    assert model.transitions.lengths.stay_logits.grad.abs().max() < 0.05
    assert all(p.grad is None or p.grad.isfinite().all() for p in model.parameters())


def test_scikit_learn_clones_searches_and_chains():
    x = clusters()
    fitted = HMM(2, covariance="full", n_init=2).fit(x)
    assert (clone(fitted).get_params(), clone(fitted).emission) == (fitted.get_params(), None)
    pipeline = make_pipeline(StandardScaler(), HMM(1, n_init=2))
    search = GridSearchCV(pipeline, {"hmm__n_states": [1, 2, 3]}, cv=KFold(2)).fit(x)
    assert search.best_params_ == {"hmm__n_states": 3}
    assert len(set(search.predict(x))) == 3
    assert clone(WOHMM(2, [[9, 1], [2, 8]])).emission.confusion[1, 1] == pytest.approx(0.8)


def test_a_file_keeps_constraints_and_asks_for_foreign_modules(tmp_path):
    file, x = tmp_path / "hmm.safetensors", clusters()
    model = HMM(3, nn.Linear(2, 3), transitions=Durations(3, least=2))
    model.transition = TRANSITION
    model.emission.bias.requires_grad_(False)
    model.save(file)
    with pytest.raises(InputError, match=r"hmm.safetensors: it needs a Linear"):
        HMM.load(file)
    loaded = HMM.load(file, [nn.Linear(2, 3)])
    assert loaded.score(x) == model.score(x)
    assert (loaded.transition[1, 0], loaded.emission.bias.requires_grad) == (0, False)
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(InputError, match="not a whole"):
        HMM.load(file)


def test_a_wohmm_has_a_file_too(tmp_path):
    scores = torch.tensor(clusters(2)).softmax(1).float()
    model = WOHMM(2).fit(scores)
    model.save(tmp_path / "w")
    assert WOHMM.load(tmp_path / "w").score(scores) == model.score(scores)


def test_an_hmm_file_of_version_1():
    model = HMM.load(Path(__file__).parent / "formats" / "hmm_v1" / "hmm.safetensors")
    x = np.c_[np.arange(8) % 3, np.arange(8)]
    assert model.score(x) == pytest.approx(-34.09656, abs=1e-4)


def test_a_forecast_past_missing_steps_looks_that_much_farther_ahead():
    from scipy.signal import lfilter

    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=600))
    model, x[-1] = HMM(1, "autoregressive").fit(x), 6.0
    given = model.forecast_observations([np.r_[x, [np.nan] * 20], x], n_steps=2)
    farther = model.forecast_observations(x, n_steps=22)
    for batch, alone in zip(given, farther, strict=True):
        np.testing.assert_allclose(batch, [alone[20:], alone[:2]], atol=0.2)


def test_classes_in_place_of_lengths_get_a_warning():
    windows = np.random.default_rng(0).normal(size=(30, 16, 1))
    with pytest.warns(UserWarning, match="the second argument is lengths"):
        HMM(2, n_init=1).fit(windows, np.arange(30) % 3 + 1, max_iter=0)


def test_labels_that_are_words_and_an_unfitted_model_are_named():
    from sklearn.exceptions import NotFittedError

    with pytest.raises(InputError, match="labels must be numbers from 0 to 1"):
        HMM(2).fit(np.arange(4.0), labels=np.array(["sit", "sit", "walk", "walk"]))
    for kind in (NotFittedError, InputError):
        with pytest.raises(kind, match="call fit"):
            HMM(2).predict(np.arange(4.0))
