"""`HMM.fit`: its search for a start, its options, its warnings and what it reads."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hmmlearn import hmm as hmmlearn

from benchmarks.fitting import MISS, ours, problem
from harhmm import HMM, FitWarning, InputError
from harhmm.emissions import Gaussian, GaussianMixture
from harhmm.transitions import ActivityGraph, Dense

NOISE = np.random.default_rng(0).normal(size=(600, 2))
STATES = np.arange(600) // 25 % 2
X = NOISE + np.c_[5 * STATES, np.zeros(600)]


@pytest.mark.parametrize("seed", [4, 12, 14])
def test_the_search_finds_what_a_single_start_misses(seed):
    case = problem(seed)
    gaps = [case.optimum - ours(case, n).score(case.data, case.lengths) for n in (None, 1)]
    assert gaps[0] < MISS < gaps[1]


@pytest.mark.parametrize("emission", ["gaussian", "mixture", "student"])
def test_units_do_not_matter(emission):
    units = np.array([2.0**-20, 2.0**12])
    plain, scaled = (HMM(2, emission).fit(X * own) for own in (1, units))
    assert scaled.score(X * units) + 600 * np.log(units).sum() == pytest.approx(plain.score(X))


def test_a_weak_die_is_found():
    random = np.random.default_rng(0)
    loaded = np.arange(2000) // 40 % 2
    x = np.where(loaded & (random.random(2000) < 0.4), 5, random.integers(0, 6, 2000))
    assert abs((HMM(2, "categorical").fit(x).predict(x) == loaded).mean() - 0.5) > 0.35


@pytest.mark.parametrize("cyclic", [False, True])
def test_states_follow_a_constrained_chain(cyclic):
    states = np.repeat(np.tile(range(4), 1 + 2 * cyclic), np.tile([60, 8, 25, 12], 1 + 2 * cyclic))
    x = np.array([10.0, 30, 0, 20])[states] + NOISE[: len(states), 0]
    moves = np.eye(4) + (np.roll(np.eye(4), 1, 1) if cyclic else np.eye(4, k=1))
    for seed in range(3):
        model = HMM(4, seed=seed)
        model.initial, model.transition = [1, 0, 0, 0], moves / moves.sum(1, keepdims=True)
        np.testing.assert_array_equal(model.fit(x).predict(x), states)


def test_labels_of_some_states_name_them():
    labels = np.where(np.arange(600) < 3, 0, -1)
    for seed in range(4):
        assert (HMM(2, seed=seed).fit(X, labels=labels).predict(X) == STATES).mean() > 0.99


def test_labels_order_the_states_within_an_activity():
    states = np.arange(600) // 10 % 4
    x = np.array([10.0, 0, 30, 20])[states] + NOISE[:, 0]
    model = HMM(4, transitions=ActivityGraph([3, 1], "left_to_right"))
    np.testing.assert_array_equal(model.fit(x, labels=states // 3).predict(x), states)


def test_a_module_is_searched_only_on_request():
    def stuck():
        emission = Gaussian(2, 2)
        emission.means = np.zeros((2, 2))
        return emission

    kept, searched = (HMM(2, stuck(), n_init=n).fit(X).score(X) for n in (None, 3))
    assert searched > kept + 300
    with pytest.raises(InputError, match="n_init"):
        HMM(2, stuck().requires_grad_(False), n_init=3).fit(X)


def known(covariance="diag", transitions=None, **options):
    model = HMM(2, Gaussian(2, 2, covariance, **options), transitions=transitions).double()
    model.emission.means = [[1.0, 1.0], [4.0, 0.0]]
    return model


@pytest.mark.parametrize("covariance", ["diag", "full", "tied"])
def test_frozen_means_stay_and_the_spread_is_around_them(covariance):
    model = known(covariance)
    model.emission.offsets.requires_grad_(False)
    model.fit(X, max_iter=30, tol=0)(X).sum().backward()
    assert model.emission.means.tolist() == [[1.0, 1.0], [4.0, 0.0]]
    assert model.emission.log_scales.grad.abs().max() < 1e-3


@pytest.mark.parametrize("covariance", ["diag", "full", "tied"])
def test_priors_agree_with_hmmlearn(covariance):
    model = known(covariance, Dense(2, 2.0, 30.0), mean_prior=[9.0, -3.0], mean_weight=20.0)
    theirs = hmmlearn.GaussianHMM(
        2, covariance, startprob_prior=3, transmat_prior=3 + 30 * np.eye(2),
        means_prior=np.array([9, -3]), means_weight=20, covars_prior=0, covars_weight=0,
        init_params="", n_iter=1,
    )  # fmt: skip
    theirs.startprob_, theirs.transmat_ = np.full(2, 0.5), np.full((2, 2), 0.5)
    theirs.means_, theirs.covars_ = (
        p.detach().numpy() for p in (model.emission.means, model.emission.covariances)
    )
    assert model.fit(X, max_iter=1, tol=0).score(X) == pytest.approx(theirs.fit(X).score(X))
    with pytest.raises(InputError, match="prior for EM"):
        model.fit(X, method="gradient")


def test_pseudocounts_keep_unseen_symbols_possible():
    x = np.array([0, 0, 0, 1] * 5)
    model = HMM(1, "categorical", n_symbols=3, pseudocount=1).fit(x)
    np.testing.assert_allclose(
        model.emission.probabilities[0].detach(), np.array([16, 6, 1]) / 23, 1e-6
    )
    assert np.isfinite(HMM(1, "categorical", n_symbols=3).fit(x).score(np.array([2])))


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_a_weight_repeats_a_sequence(method):
    first, second, third = np.split(X, [100, 450])
    options = {"method": method, "max_iter": 4, "tol": 0}
    weighted, repeated = known(), known()
    for model in (weighted, repeated):
        model.load_state_dict(model.state_dict())  # both keep their units
    weighted.fit([first, second, third + 50], weights=[3, 1, 0], **options)
    repeated.fit([first] * 3 + [second], **options)
    np.testing.assert_allclose(weighted.history, repeated.history)
    searched = HMM(2).fit([first, second, third + 50], weights=[3, 1, 0])
    assert searched.emission.means.max() < 6


def test_a_passed_gaussian_has_a_floor_relative_to_the_data():
    emission = Gaussian(2, 2)
    emission.means, emission.covariances = [[0, 0], [5e-6, 0]], np.full((2, 2), 1e-12)
    np.testing.assert_allclose(emission.covariances.detach(), 1e-12, rtol=1e-5)
    assert (HMM(2, emission).fit(X * 1e-6).predict(X * 1e-6) == STATES).mean() > 0.99


def test_a_mixture_takes_assignments():
    emission = GaussianMixture(1, 1)
    emission.weights, emission.means, emission.covariances = (
        [[0.25, 0.75]],
        [[[0], [50]]],
        [[[1], [4]]],
    )
    density = emission(torch.tensor([[50.0]])).exp().item()
    assert density == pytest.approx(0.75 / np.sqrt(8 * np.pi))


def test_warnings():
    class Faulty(Gaussian):
        def update(self, statistics):
            self.offsets.data += 1

    with pytest.warns(FitWarning, match="not converged in 2"):
        known().fit(X, max_iter=2)
    with pytest.warns(FitWarning, match="too little data: 10 values for 13"):
        HMM(2, covariance="full").fit(X[:5])
    with pytest.warns(FitWarning, match="fell by"):
        HMM(2, Faulty(2, 2)).fit(X, max_iter=9, tol=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        HMM(2).fit(X)


WHOLE = np.array([[1, 0], [2, 1], [9, 1], [7, 0]])
HOLED = np.where(WHOLE == 2, np.nan, WHOLE)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        *((WHOLE.astype(kind), WHOLE) for kind in ("u1", "u8", ">i4", "f2", np.longdouble, object)),
        *((torch.tensor(WHOLE).to(kind), WHOLE) for kind in (torch.uint32, torch.bfloat16)),
        (torch.tensor(WHOLE).to_sparse(), WHOLE),
        (WHOLE.tolist(), WHOLE),
        (WHOLE + 2**40, WHOLE + 2.0**40),
        (np.ma.masked_equal(WHOLE, 2), HOLED),
        (pd.DataFrame(HOLED).convert_dtypes(), HOLED),
        (pd.DataFrame({"a": HOLED[:, 0], "b": WHOLE[:, 1] > 0}), HOLED),
    ],
)
def test_any_kind_of_number_is_read_without_loss(given, meant):
    np.testing.assert_array_equal(known().sequences(given, None).steps.double(), meant)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (WHOLE + 2**60, "beyond 2"),
        (pd.DataFrame({"a": WHOLE[:, 0] + 2**60, "b": 0.5}), "beyond 2"),
        (np.ma.masked_equal(WHOLE + 2**60, 2**60), "beyond 2"),
        (WHOLE * 1j, "real numbers"),
        (pd.DataFrame({"a": ["x", "y"], "b": 1}), "real numbers"),
        (pd.DataFrame({"a": pd.date_range("2020", periods=2), "b": 1}), "real numbers"),
    ],
)
def test_what_would_be_lost_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        known().score(given)
