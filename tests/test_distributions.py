"""Poisson, Bernoulli, Student t, autoregressive and product emissions, against SciPy."""

import numpy as np
import pytest
import torch
from hmmlearn import hmm as hmmlearn
from scipy import stats
from torch.testing import assert_close

from harhmm import HMM, InputError
from harhmm.emissions import (
    Autoregressive,
    Bernoulli,
    Categorical,
    Distribution,
    Gaussian,
    Poisson,
    Product,
    StudentT,
)

STICKY = [[0.95, 0.05], [0.1, 0.9]]
SCALES = np.array([[[1.0, 0.6], [0.6, 2.0]], [[0.5, -0.2], [-0.2, 0.3]]])


def made(kind, **values):
    emission = kind.double()
    for name, value in values.items():
        setattr(emission, name, value)
    return emission


def poisson():
    return made(Poisson(2, 2), rates=[[1.0, 30.0], [6.0, 20.0]])


def bernoulli():
    return made(Bernoulli(2, 3), probabilities=[[0.1, 0.8, 0.3], [0.9, 0.2, 0.7]])


def student(covariance="full"):
    scales = SCALES if covariance == "full" else SCALES.diagonal(0, 1, 2)
    means = [[0.0, 1.0], [5.0, -2.0]]
    return made(StudentT(2, 2, covariance), means=means, scales=scales, degrees_of_freedom=[3, 8])


def autoregressive(covariance="full"):
    coefficients = [
        [[[0.9, 0.1], [0.0, 0.5]], [[-0.3, 0.0], [0.2, 0.1]]],
        [[[-0.6, 0.0], [0.4, 0.2]], [[0.0, 0.1], [0.0, -0.4]]],
    ]
    return made(
        Autoregressive(2, 2, 2, covariance),
        coefficients=coefficients,
        intercepts=[[1.0, 0.0], [0.0, 2.0]],
        covariances=SCALES if covariance == "full" else SCALES.diagonal(0, 1, 2),
    )


def product():
    die = made(Categorical(2, 3), probabilities=[[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    return Product([poisson(), die, autoregressive()], [[0, 3], [2], [4, 1]])


KINDS = {
    "poisson": (poisson, lambda: HMM(2, "poisson")),
    "bernoulli": (bernoulli, lambda: HMM(2, "bernoulli")),
    "student": (student, lambda: HMM(2, "student", covariance="full")),
    "student, diagonal": (lambda: student("diag"), lambda: HMM(2, "student")),
    "autoregressive": (autoregressive, lambda: HMM(2, "autoregressive", n_lags=2)),
    "autoregressive, diagonal": (
        lambda: autoregressive("diag"),
        lambda: HMM(2, "autoregressive", n_lags=2, covariance="diag"),
    ),
    "product": (
        product,
        lambda: HMM(
            2,
            Product(
                [Poisson(2, 2), Categorical(2, 3), Autoregressive(2, 2, 2)], [[0, 3], [2], [4, 1]]
            ),
        ),
    ),
}


def model_of(emission):
    model = HMM(2, emission).double()
    model.transition = STICKY
    return model


def drawn(emission, steps, missing=0.0):
    x = model_of(emission).sample(steps, seed=0)[0].double().numpy()
    return np.where(np.random.default_rng(0).random(x.shape) < missing, np.nan, x)


def scores(emission, x):
    return emission(torch.tensor(x)).detach().numpy()


def test_counts_agree_with_scipy():
    for emission, law, name in (
        (poisson(), stats.poisson, "rates"),
        (bernoulli(), stats.bernoulli, "probabilities"),
    ):
        x = drawn(emission, 40, missing=0.2)
        expected = np.nansum(law.logpmf(x[:, None], getattr(emission, name).detach()), 2)
        np.testing.assert_allclose(scores(emission, x), expected, atol=1e-10)


def test_poisson_em_agrees_with_hmmlearn():
    ours, x = model_of(poisson()), drawn(poisson(), 300)
    theirs = hmmlearn.PoissonHMM(2, init_params="", n_iter=3, tol=0)
    theirs.startprob_, theirs.transmat_ = np.full(2, 0.5), np.array(STICKY)
    theirs.lambdas_ = ours.emission.rates.detach().numpy()
    ours.fit(x, max_iter=3, tol=0)
    np.testing.assert_allclose(
        ours.emission.rates.detach(), theirs.fit(x.astype(int)).lambdas_, 1e-7
    )


def marginals(law, rows, means, matrices):
    """[row, state], of the features that are there; `means` is [row, state, feature]."""
    out = np.zeros((len(rows), 2))
    for (row, state), _ in np.ndenumerate(out):
        if (seen := ~np.isnan(rows[row])).any():
            marginal = law(state, means[row, state, seen], matrices[state][np.ix_(seen, seen)])
            out[row, state] = marginal.logpdf(rows[row, seen])
    return out


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_student_agrees_with_scipy(covariance):
    emission = student(covariance)
    x, matrices = drawn(emission, 30, 0.25), SCALES * (np.eye(2) if covariance == "diag" else 1)
    means = np.tile(emission.means.detach(), (30, 1, 1))
    expected = marginals(lambda k, m, s: stats.multivariate_t(m, s, [3, 8][k]), x, means, matrices)
    np.testing.assert_allclose(scores(emission, x), expected, atol=1e-9)


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_autoregression_agrees_with_scipy(covariance):
    emission = autoregressive(covariance)
    x, matrices = drawn(emission, 30), SCALES * (np.eye(2) if covariance == "diag" else 1)
    x[[9, 15, 15], [0, 0, 1]] = np.nan
    carried = np.where(np.isnan(x), np.roll(x, 1, 0), x)
    lags = np.stack([carried[1:-1], carried[:-2]], 1)
    means = np.einsum("klij,tlj->tki", emission.coefficients.detach(), lags)
    means += emission.intercepts.detach().numpy()
    expected = marginals(lambda k, m, s: stats.multivariate_normal(m, s), x[2:], means, matrices)
    np.testing.assert_allclose(
        scores(emission, x), np.vstack([np.zeros((2, 2)), expected]), atol=1e-9
    )


def test_one_autoregressive_state_is_least_squares_within_each_sequence():
    parts = [part + 1e5 for part in np.split(drawn(autoregressive(), 300), [100, 130])]
    fitted = HMM(1, "autoregressive").fit(parts).emission
    inputs = np.vstack([np.c_[part[:-1] - 1e5, np.ones(len(part) - 1)] for part in parts])
    solution = np.linalg.lstsq(inputs, np.vstack([part[1:] for part in parts]))[0]
    np.testing.assert_allclose(fitted.coefficients[0, 0].detach(), solution[:2].T, atol=1e-6)


def test_a_product_is_the_sum_of_its_members():
    whole = product()
    x = drawn(whole, 40, 0.1)
    parts = [
        scores(m, x[:, columns]) for m, columns in zip(whole.members, whole.columns, strict=True)
    ]
    assert model_of(whole).score(x) == pytest.approx(
        float(HMM.forward(model_of(torch.nn.Identity()), sum(parts)).detach())
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_default_fit_finds_the_optimum_where_the_gradient_vanishes(kind):
    make, unfitted = KINDS[kind]
    x = drawn(make(), 1000, missing=0.1)
    truth = model_of(make())
    history = truth.fit(x, max_iter=150, tol=0).history
    assert np.diff(history).min() > -1e-6
    truth(x).sum().backward()
    assert max(p.grad.abs().max() for p in truth.emission.parameters() if p.numel()) < 0.3
    assert unfitted().fit(x).score(x) > history[-1] - 1


@pytest.mark.parametrize("kind", KINDS)
def test_samples_follow_the_law_and_gradients_climb(kind):
    make = KINDS[kind][0]
    x = drawn(make(), 2000)
    history = model_of(make()).fit(x, max_iter=5, tol=0).history
    assert history[-1] < history[0] + 30
    climbing = model_of(make()).fit(x, method="gradient", max_iter=15, tol=0, learning_rate=0.003)
    assert climbing.history[-1] > history[0] + 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_keeps_the_model(kind, tmp_path):
    make, unfitted = KINDS[kind]
    x = drawn(make(), 200)
    for model in (model_of(make()), unfitted().set_params(n_init=1).fit(x, max_iter=2, tol=0)):
        model.save(tmp_path / "hmm.safetensors")
        assert_close(HMM.load(tmp_path / "hmm.safetensors")(x), model(x), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: HMM(2, "poisson").fit([1.0, 2.5, 3.0]), "whole numbers from 0, or NaN; not 2.5"),
        (lambda: HMM(2, "bernoulli").fit([0, 1, 2]), "0 and 1"),
        (lambda: Product([Gaussian(2, 2), Poisson(2, 1)], [[0, 1], [1]]), "share out 0 to 2"),
        (lambda: model_of(product()).score(np.zeros((4, 6))), "expected 5 features, not 6"),
        (lambda: model_of(autoregressive()).score(np.zeros((4, 3))), "expected 2 features, not 3"),
    ],
)
def test_bad_input(act, message):
    with pytest.raises(InputError, match=message):
        act()


@pytest.mark.parametrize("angles", [[np.pi, 0.0], [0.0, np.pi]])
def test_a_parameter_may_be_fixed_for_each_state(angles):
    random, states = np.random.default_rng(0), np.arange(300) // 25 % 2
    turns = Distribution(2, 1, "VonMises", loc=np.array(angles)[:, None])
    track = random.vonmises(np.array(angles)[states], 4)
    model = HMM(2, turns, n_init=1).fit(track)
    assert (model.predict(track) == states).mean() > 0.97
    drawn, drawn_states = model.sample(200, seed=0)
    assert (drawn[:, 0] - torch.tensor(angles)[drawn_states]).cos().mean() > 0.7


def test_families_that_cannot_give_a_fit_or_its_errors_say_why():
    with pytest.raises(InputError, match="GeneralizedPareto"):
        Distribution(2, 1, "GeneralizedPareto")
    x = np.random.default_rng(0).laplace(size=101)
    with pytest.warns(UserWarning, match="no curvature at its loc"):
        HMM(1, Distribution(1, 1, "Laplace")).fit(x).standard_errors(x)
