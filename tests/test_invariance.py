"""Three rules: a step's constant, a column's unit and the way a model came about change nothing."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from test_inference import both_dtypes, call, close, everywhere, problem, searched_everywhere
from test_lanes import batch_parallel_only  # noqa: F401
from torch import nn
from torch.testing import assert_close

from harhmm import HMM, InputError
from harhmm.emissions import (
    Autoregressive,
    Categorical,
    Distribution,
    Gaussian,
    Perceptron,
    Poisson,
    Product,
    Regression,
)
from harhmm.inference import Trellis, forward_backward, viterbi
from harhmm.transitions import ActivityGraph, Dense, Durations, InputDriven

TRUTH = np.arange(300) // 30 % 2
RANDOM = np.random.default_rng(0)
X = 5 * TRUTH + RANDOM.normal(size=300)
U = RANDOM.normal(size=300)
shifted_steps = {
    "seed": st.integers(0, 10**6),
    "constant": st.sampled_from([-1e9, 3e7, -2e18]),
    "step": st.sampled_from([0, 3]),
    "graph": st.sampled_from(["dense", "left_to_right"]),
}


def assert_a_constant_changes_nothing(
    place, dtype, seed, constant, step, graph, by_step=False, batch=2
):
    emissions, transition, initial, lengths = problem(seed, batch, 9, 3, graph=graph, dtype=dtype)
    transition = transition.expand(batch, 8, -1, -1) if by_step else transition
    emissions[:, step] += constant
    rounded = emissions.clone()  # the step keeps just the digits that the constant has left it
    rounded[:, step] -= emissions[:, step].amax(1, keepdim=True)
    moved, plain = ((scores, transition, initial, lengths) for scores in (emissions, rounded))
    results = [
        call(forward_backward, place, *arrays, transition_counts=True) for arrays in (moved, plain)
    ]
    close(results[0].posteriors, results[1].posteriors, torch.float32)
    close(results[0].transition_counts, results[1].transition_counts, torch.float32)
    best = [call(viterbi, place, *arrays) for arrays in (moved, plain)]
    assert best[0].states.tolist() == best[1].states.tolist()
    assert float(best[0].score[0]) == pytest.approx(constant, rel=1e-5)
    assert float(results[0].log_likelihood[0]) == pytest.approx(constant, rel=1e-5)


@searched_everywhere
@both_dtypes
@settings(max_examples=12)
@given(by_step=st.booleans(), **shifted_steps)
def test_a_constant_on_one_step_changes_no_path_and_no_posterior(place, dtype, **case):
    assert_a_constant_changes_nothing(place, dtype, **case)


@both_dtypes
@pytest.mark.usefixtures("batch_parallel_only")
@pytest.mark.parametrize("graph", ["dense", "left_to_right"])
@pytest.mark.parametrize(("constant", "step"), [(-1e9, 0), (3e7, 3), (-2e18, 3)])
def test_nor_does_it_with_a_sequence_in_each_lane(dtype, constant, step, graph):
    assert_a_constant_changes_nothing(("cpu", "cpu"), dtype, 1, constant, step, graph, batch=24)


def assert_recovers_from_an_unreachable_best_state(place, batch):
    emissions, transition, initial, _ = problem(0, batch, 12, 4, graph="left_to_right")
    initial[1:], emissions = -torch.inf, emissions.nan_to_num(0.0)
    tame, wild = emissions.clone(), emissions.clone()
    tame[:, 1], wild[:, 1] = (size * torch.tensor([-2.0, -1, -3, 0]) for size in (1e3, 1e17))
    for function, field in ((forward_backward, "posteriors"), (viterbi, "states")):
        actual, expected = (call(function, place, e, transition, initial) for e in (wild, tame))
        assert_close(getattr(actual, field), getattr(expected, field))


@everywhere
def test_a_wild_step_whose_best_state_is_out_of_reach(place):
    assert_recovers_from_an_unreachable_best_state(place, 2)


@pytest.mark.usefixtures("batch_parallel_only")
def test_such_a_step_with_a_sequence_in_each_lane():
    assert_recovers_from_an_unreachable_best_state(("cpu", "cpu"), 24)


@pytest.mark.parametrize("sentinel", [2**31 - 1, 9.97e36])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sentinel_changes_only_its_own_step(sentinel, dtype):
    x = X.astype(dtype)
    model = HMM(2, n_init=1).fit(x)
    clean, x[100] = model.predict(x), sentinel
    paths = [model.predict(x), model.sample_paths(x, seed=0)[:, 0], model.best_paths(x)[1][:, 0]]
    assert max((path != clean).sum() for path in paths) <= 3
    assert model.best_paths(x)[0][0] == pytest.approx(model.decode(x)[0], rel=1e-5)


def test_a_student_fit_keeps_its_regimes_beside_a_far_outlier():
    x = np.where(np.arange(300) == 100, 1e7, X)
    means = HMM(2, "student").fit(x).emission.means.detach().flatten().sort().values
    assert means.tolist() == pytest.approx([0, 5], abs=0.3)


def test_a_sticky_float32_chain_does_not_drift():
    steps, leak = 400_000, 1e-7
    transition = torch.tensor(
        [[1 - leak, leak], [3 * leak, 1 - 3 * leak]], dtype=torch.float64
    ).log()
    trellis = Trellis(torch.zeros(1, steps, 2), transition.float(), torch.zeros(2))
    exact = torch.linalg.matrix_power(transition.exp(), steps - 1).mean(0)
    assert_close(
        trellis.posteriors()[0, [0, -1]],
        torch.stack([exact * 0 + 0.5, exact]).float(),
        atol=2e-5,
        rtol=0,
    )


MODELS = {
    "gaussian": lambda: HMM(2, covariance="full", n_init=1),
    "student": lambda: HMM(2, "student", n_init=1),
    "autoregressive": lambda: HMM(2, "autoregressive", n_init=1),
    "gumbel": lambda: HMM(2, Distribution(2, 2, "Gumbel"), n_init=1),
    "regression": lambda: HMM(2, Regression(2, 1, 1), n_init=1),
    "inputs": lambda: HMM(2, transitions=InputDriven(2, 1), n_init=1),
}


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_units_and_origins_change_no_fit(name, seed):
    random, data = np.random.default_rng(seed), np.c_[X + U, U]
    data[7, 1] = np.nan
    units = 10 ** random.uniform(-5, 5, 2)
    moved = units * (data + random.choice([0, 300, -1e5], 2))
    fits = [MODELS[name]().fit(x, max_iter=4, tol=0).predict_proba(x) for x in (data, moved)]
    np.testing.assert_allclose(*fits, atol=2e-3)


def test_bic_ranks_the_orders_of_an_autoregression_alike_in_any_unit():
    def gap(x):
        pieces = list(x.reshape(10, -1))
        first, third = (HMM(1, "autoregressive", n_lags=n).fit(pieces).bic(pieces) for n in (1, 3))
        return third - first

    assert gap(1e-4 * U) == pytest.approx(gap(1e4 * U), abs=1e-3)
    assert 0 < gap(U) < 20


ASSIGNMENTS = {
    "emission": [lambda: "poisson", lambda: "student", lambda: Poisson(2, 1)],
    "transitions": [lambda: None, lambda: Durations(2, least=3), lambda: Dense(2, stickiness=50)],
    "decoder": [lambda: "viterbi"],
    "seed": [lambda: 4],
    "projection": [lambda: None, nn.Identity],
}


@pytest.mark.filterwarnings("ignore::harhmm.FitWarning")
@settings(max_examples=12)
@given(
    st.lists(
        st.sampled_from([(k, make) for k, makers in ASSIGNMENTS.items() for make in makers]),
        min_size=1,
        max_size=4,
    )
)
def test_a_model_after_assignments_equals_one_that_was_built_so(tmp_path_factory, assignments):
    counts, file = (2 * X).round().clip(0), tmp_path_factory.mktemp("assigned") / "hmm"
    assigned = HMM(2, n_init=1)
    for name, make in assignments:
        setattr(assigned, name, make())
    built = HMM(2, n_init=1, **{name: make() for name, make in assignments})
    for model in (assigned, built):
        model.fit(counts, max_iter=2).save(file)
        assert HMM.load(file, [nn.Identity()]).score(counts) == model.score(counts)
    assert_close(assigned.state_dict(), built.state_dict())
    assert repr(clone(assigned)) == repr(clone(built))


def test_transitions_that_are_assigned_after_a_fit_take_its_precision(tmp_path):
    model = HMM(2, n_init=1).fit(X)
    model.transitions = Durations(2, least=5)
    model.fit(X).save(tmp_path / "hmm")
    assert HMM.load(tmp_path / "hmm").score(X) == model.score(X)


def test_an_option_of_a_part_is_assigned_for_good_or_refused(tmp_path):
    model = HMM(2, n_init=1).fit(X)
    model.transitions.stickiness, model.emission.variance_floor = 500.0, 0.5
    model.save(tmp_path / "hmm")
    loaded = HMM.load(tmp_path / "hmm")
    assert (loaded.transitions.stickiness, loaded.score(X)) == (500, model.score(X))
    product = HMM(2, Product([Gaussian(2, 1)]))
    product.emission.members[0] = Poisson(2, 1)
    product.save(tmp_path / "hmm")
    assert type(HMM.load(tmp_path / "hmm").emission.members[0]) is Poisson
    refused = [
        (model, "n_states", 3), (model, "decoder", "best"), (model.emission, "covariance", "full"),
        (model.transitions, "stickiness", -1), (Perceptron(2, 1), "dropout", 0.5),
        (Autoregressive(2, 1), "n_lags", 2), (ActivityGraph([1, 2]), "states", [2, 1]),
    ]  # fmt: skip
    for owner, name, value in refused:
        with pytest.raises(InputError, match=name):
            setattr(owner, name, value)


@pytest.mark.filterwarnings("ignore::harhmm.FitWarning")
def test_a_clone_forgets_the_fit_and_keeps_what_was_assigned(tmp_path):
    noise = RANDOM.integers(0, 9, (90, 2))
    model = HMM(3, Product([Categorical(3, 9, 0.1), Categorical(3, 9, 0.1)]), n_init=1)
    model.transition = matrix = [[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]]
    before, start = cross_val_score(model, noise, cv=2), copy.deepcopy(model.state_dict())
    np.testing.assert_allclose(cross_val_score(model.fit(noise), noise, cv=2), before)
    assert_close(clone(model).set_params(seed=1).state_dict(), start)
    model.save(tmp_path / "hmm")
    again = clone(HMM.load(tmp_path / "hmm"))
    assert (again.transition > 0).tolist() == (np.array(matrix) > 0).tolist()
    assert again.emission.members[0].fit_state() != "fitted"


def test_a_grid_searches_the_options_of_parts():
    grid = {"transitions__stickiness": [0, 1e5], "emission__covariance": ["tied"], "n_states": [2]}
    search = GridSearchCV(HMM(3, n_init=1), grid, cv=2, error_score="raise").fit(X[:, None])
    first, second = search.cv_results_["mean_test_score"]
    assert (first > second + 5, search.best_estimator_.emission.covariance) == (True, "tied")
    with pytest.raises(InputError, match="stickyness"):
        HMM(2).set_params(transitions__stickyness=1)


def test_durations_show_their_mean_lengths_in_the_transition_matrix():
    model = HMM(2, transitions=Durations(2, least=5), n_init=1).fit(X)
    assert_close(1 / (1 - model.transition.diag()), model.transitions.mean_lengths)
    assert_close(model.transition.sum(1), torch.ones(2).double())


def test_an_input_adds_one_parameter_for_each_free_transition():
    model, x = HMM(3, Gaussian(3, 1), transitions=InputDriven(3, 2)), np.c_[X, U, U]
    assert round(model.aic(x) / 2 + model.score(x)) == 2 + 6 + 6 + 2 * 6
