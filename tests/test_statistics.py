"""Families, regressions, forecasts and standard errors, against SciPy and statsmodels."""

import copy
import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from test_parts import train
from torch import distributions, nn
from torch.testing import assert_close

from harhmm import HMM, FitWarning, InputError
from harhmm.emissions import Distribution, Emission, Gaussian, Poisson, Product, Regression
from harhmm.training import BaumWelchModule
from harhmm.transitions import ActivityGraph, Durations, InputDriven, Stationary

STATES = np.arange(600) // 25 % 2


def numbers(tensor):
    return tensor.detach().flatten().numpy()


FAMILIES = {  # the parameters of two states, and SciPy's distribution for them
    "Gamma": (
        {"concentration": [2, 9], "rate": [4e-3, 1e-3]},
        lambda a, b: stats.gamma(a, scale=1 / b),
    ),
    "VonMises": ({"loc": [3.1, 0.2], "concentration": [2, 6]}, lambda m, k: stats.vonmises(k, m)),
    "Binomial": ({"logits": [-1, 1]}, lambda z: stats.binom(12, 1 / (1 + np.exp(-z)))),
    "NegativeBinomial": (
        {"total_count": [3, 8], "logits": [0, 1]},
        lambda n, z: stats.nbinom(n, 1 / (1 + np.exp(z))),
    ),
    "Weibull": (
        {"scale": [1, 6], "concentration": [1.5, 3]},
        lambda s, k: stats.weibull_min(k, scale=s),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_scores_samples_fits_and_saves(family, tmp_path):
    (values, scipy_of), fixed = (
        FAMILIES[family],
        {"total_count": 12} if family == "Binomial" else {},
    )
    true = HMM(2, Distribution(2, 1, family, **fixed)).double()
    true.transition = [[0.95, 0.05], [0.05, 0.95]]
    for name, value in values.items():
        setattr(true.emission, name, np.array(value, float)[:, None])
    x, states = true.sample(500, seed=0)
    assert true.sample(500, seed=0)[0].equal(x)
    oracle = scipy_of(*map(np.array, values.values()))
    log_density = oracle.logpdf if hasattr(oracle.dist, "pdf") else oracle.logpmf
    np.testing.assert_allclose(true.emission(x).detach(), log_density(x.numpy()), atol=1e-5)
    x[::20] = torch.nan
    assert not true.emission(x)[::20].any()
    model = HMM(2, Distribution(2, 1, getattr(distributions, family), **fixed), n_init=2).fit(x)
    assert 0 < model.score(x) - true.score(x) < 10
    assert abs((model.predict(x) == states).double().mean() - 0.5) > 0.45
    model(x).sum().backward()
    assert max(p.grad.abs().max() for p in model.emission.parameters()) < 0.3
    model.save(tmp_path / "hmm")
    assert HMM.load(tmp_path / "hmm").score(x) == model.score(x)


def test_one_state_is_the_maximum_likelihood_fit():
    x = np.random.default_rng(0).gamma(3, 2e6, 300)
    emission, (shape, _, scale) = (
        HMM(1, Distribution(1, 1, "Gamma")).fit(x).emission,
        stats.gamma.fit(x, floc=0),
    )
    assert (emission.concentration.item(), 1 / emission.rate.item()) == pytest.approx(
        (shape, scale), rel=1e-3
    )


@pytest.mark.parametrize(
    ("make", "options", "name", "expected"),
    [
        (lambda r: r.laplace(8 * STATES), {"family": "Laplace"}, "scale", [1, 1]),
        (lambda r: r.standard_t(3, 600) + 12 * STATES, {"family": "StudentT"}, "df", [3, 3]),
        (
            lambda r: r.normal(1e4 + 6 * STATES),
            {"family": "Normal", "scale": 1.0},
            "loc",
            [1e4] * 2,
        ),
        (
            lambda r: r.normal(size=(600, 2)) + 4 + 4 * STATES[:, None],
            {"family": "MultivariateNormal"},
            "loc",
            [4, 4, 8, 8],
        ),
    ],
)
def test_families_with_flat_or_kinked_or_distant_optima(make, options, name, expected):
    x = make(np.random.default_rng(0)).reshape(600, -1)
    model = HMM(2, Distribution(2, x.shape[1], **options), n_init=1).fit(x).sort_states(x)
    assert (model.predict(x) == STATES).mean() > 0.99
    np.testing.assert_allclose(numbers(getattr(model.emission, name)), expected, rtol=0.3)


def test_a_forecast_of_angles_lies_around_their_circular_mean():
    model = HMM(2, Product([Distribution(2, 1, "VonMises")]))
    turns = model.emission.members[0]
    turns.loc, turns.concentration = [[3.1], [-3.1]], [[100.0], [100.0]]
    mean, lower, upper = (part.item() for part in model.forecast_observations([3.1]))
    assert (abs(mean), upper - lower) == pytest.approx((np.pi, 0.425), abs=0.02)


def test_mean_lengths_have_standard_errors_and_a_grid_resizes_the_parts():
    x = np.random.default_rng(0).normal(size=(600, 2)) + [9, 0] * STATES[:, None]
    model = HMM(3, Regression(3, 1, 1), transitions=Durations(3, least=5), n_init=3)
    errors = model.set_params(n_states=2).fit(x).standard_errors(x)["transitions.mean_lengths"]
    # A bout's variance is 20 + 20**2 / 3, and each state has 12 of them.
    assert errors.tolist() == pytest.approx([(153 / 12) ** 0.5] * 2, rel=0.1)


class Rayleigh(distributions.Distribution):
    arg_constraints = {"width": distributions.constraints.positive}  # noqa: RUF012
    support = distributions.constraints.positive

    def __init__(self, width, validate_args=None):
        self.width = width
        super().__init__(width.shape, validate_args=validate_args)

    def log_prob(self, value):
        return (value / self.width**2).log() - (value / self.width) ** 2 / 2


def test_a_multivariate_family_and_one_of_your_own_join_in_a_product(tmp_path):
    random = np.random.default_rng(0)
    shares = np.stack([random.dirichlet([[8, 2, 2], [2, 2, 8]][z]) for z in STATES])
    x = np.c_[shares, random.rayleigh(1 + STATES)]
    emission = Product([Distribution(2, 3, "Dirichlet"), Distribution(2, 1, Rayleigh)])
    model = HMM(2, emission, n_init=1).fit(x).sort_states(x, by=2)
    np.testing.assert_allclose(
        numbers(emission.members[0].concentration), [8, 2, 2, 2, 2, 8], rtol=0.15
    )
    np.testing.assert_allclose(numbers(emission.members[1].width), [1, 2], rtol=0.1)
    model.save(tmp_path / "hmm")
    with pytest.raises(InputError, match="Rayleigh"):
        HMM.load(tmp_path / "hmm")
    assert HMM.load(tmp_path / "hmm", [Rayleigh]).score(x) == model.score(x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Distribution(2, 1, "Gama"), "Gamma"),
        (lambda: Distribution(2, 1, "Binomial"), "give total_count="),
        (lambda: Distribution(2, 1, "Gamma", shape=2), "shape"),
        (lambda: Distribution(2, 3, "Multinomial"), "give total_count="),
        (lambda: Distribution(2, 1, "Categorical"), "emissions.Categorical"),
        (lambda: setattr(HMM(2), "covariance", "full"), "set_params"),
        (lambda: HMM(2, Distribution(2, 1, "Gamma")).fit([1.0, 2, 0, 4]), "no finite density at 0"),
        (lambda: HMM(2, Regression(2, 1, 1, "poisson")).score([[1.5, 0]]), "density at 1.5"),
        (lambda: HMM(2, Regression(2, 1, 1)).sample(5), r"inputs of the shape \[5, 1\]"),
        (lambda: HMM(2, Gaussian(2, 1)).sample(2, inputs=[1, 2]), "takes no inputs"),
        (lambda: HMM(2, nn.Linear(1, 2)).fit(STATES + 1.0), "no log density"),
        (
            lambda: HMM(2, Gaussian(2, 1), transitions=ActivityGraph([2])).sort_states(STATES),
            "reordered",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_with_known_states_each_regression_is_statsmodels_glm(family):
    true = HMM(2, Regression(2, 1, 2, family)).double()
    true.emission.coefficients = [[[0.5, -0.01]], [[-0.7, 0.02]]]
    inputs = np.random.default_rng(0).normal([0, 20], [1, 30], (600, 2))
    x, states = (part.numpy() for part in true.sample(600, inputs=inputs, seed=0))
    np.testing.assert_array_equal(x[:, 1:], inputs)
    model = HMM(2, Regression(2, 1, 2, family)).fit(x, labels=states)
    errors = model.standard_errors(x, labels=states)
    kind = sm.families.Binomial() if family == "bernoulli" else sm.families.Poisson()
    for state in range(2):
        rows = x[states == state]
        theirs = sm.GLM(rows[:, 0], sm.add_constant(rows[:, 1:]), kind).fit()
        names = ("intercepts", "coefficients")
        ours = np.concatenate([numbers(getattr(model.emission, name)[state]) for name in names])
        np.testing.assert_allclose(ours, theirs.params, atol=1e-4)
        assert (
            abs(ours[1:] - numbers(true.emission.coefficients[state])) < 3 * theirs.bse[1:]
        ).all()
        ours = np.concatenate([numbers(errors[f"emission.{name}"][state]) for name in names])
        np.testing.assert_allclose(ours, theirs.bse, rtol=1e-3)


@pytest.mark.parametrize("switching_variance", [True, False])
def test_a_switching_regression_is_statsmodels_markov_regression(switching_variance):
    """statsmodels starts the chain in its stationary distribution, and so does `Stationary`."""
    random = np.random.default_rng(1)
    u = random.normal(10, 3, 600)
    y = np.where(STATES, 9 - 0.3 * u, 0.4 * u) + (1 + 0.5 * STATES) * random.normal(size=600)
    theirs = sm.tsa.MarkovRegression(y, 2, exog=u, switching_variance=switching_variance)
    x, emission = np.c_[y, u], Regression(2, 1, 1, shared=[] if switching_variance else ["scale"])
    model = HMM(2, emission, transitions=Stationary(2), n_init=2).fit(x, tol=1e-10)
    fitted = theirs.fit(gtol=1e-8, disp=False)
    model.sort_states(x, by=emission.intercepts * np.sign(fitted.params[3] - fitted.params[2]))

    def like_theirs(hmm):
        own = hmm.emission
        parts = hmm.transition[:, 0], own.intercepts, own.coefficients, own.scale**2
        return {"all": torch.cat([part.flatten() for part in parts])}

    assert model.score(x) == pytest.approx(fitted.llf, abs=1e-4)
    assert model.score(x) == pytest.approx(
        theirs.loglike(numbers(like_theirs(model)["all"])), abs=1e-8
    )
    np.testing.assert_allclose(
        numbers(like_theirs(model)["all"]), fitted.params, rtol=1e-3, atol=1e-3
    )
    np.testing.assert_allclose(
        model.standard_errors(x, of=like_theirs)["all"], fitted.bse, rtol=2e-3
    )
    assert model.bic(x) == pytest.approx(fitted.bic, abs=1e-3)


def test_standard_errors_of_free_frozen_and_undetermined_parameters():
    x = np.random.default_rng(0).normal(size=600) + 50 * STATES
    model = HMM(2, n_init=1).fit(x).sort_states(x)
    errors, variances = model.standard_errors(x), model.emission.covariances.detach()
    assert set(errors) == {"initial", "transition", "emission.means", "emission.covariances"}
    assert_close(errors["emission.means"], (variances / 300).sqrt())
    assert_close(errors["emission.covariances"], variances * (2 / 300) ** 0.5)
    assert errors["transition"][0].tolist() == pytest.approx([(0.04 * 0.96 / 300) ** 0.5] * 2)
    assert errors["initial"].max() < 1e-6
    model.emission.offsets.requires_grad_(False)
    assert not model.standard_errors(x)["emission.means"].any()
    with pytest.warns(FitWarning, match="not at a maximum"):
        model.standard_errors(x + 0.5)
    twice = np.c_[x, STATES, STATES]
    errors = HMM(1, Regression(1, 1, 2)).fit(twice).standard_errors(twice)
    assert errors["emission.coefficients"].isinf().all()
    assert errors["emission.scale"].isfinite().all()


class Normal(Emission):
    """A Gaussian that brings no M step."""

    def __init__(self):
        super().__init__(2, 1)
        self.means = nn.Parameter(torch.tensor([0.5, 2.0]))
        self.log_scales = nn.Parameter(torch.zeros(2))

    def forward(self, features):
        return distributions.Normal(self.means, self.log_scales.exp()).log_prob(features)


def test_the_gradient_m_step_finds_the_closed_form_also_in_batches():
    x = torch.tensor(np.random.default_rng(0).normal(size=600) + 3 * STATES).view(4, -1, 1)
    closed = HMM(2, Product([Gaussian(2, 1)])).double()
    closed.emission.members[0].means = [[0.5], [2.0]]
    whole = HMM(2, Product([Normal()])).double()
    batched = copy.deepcopy(whole)
    for model in (closed, whole):
        model.fit(x, max_iter=3, tol=0)
    train(BaumWelchModule(batched), list(x.split(3)), max_epochs=3)
    assert whole.history == pytest.approx(closed.history, abs=0.02)
    assert (whole.score(x), batched.score(x)) == pytest.approx([closed.score(x)] * 2, abs=0.02)


def test_under_em_input_driven_transitions_are_a_logistic_regression():
    random = np.random.default_rng(0)
    u = random.normal(288, 5, 600)
    states = np.cumsum(random.logistic(size=600) < (u - 292) / 4) % 2
    model = HMM(2, transitions=InputDriven(2, 1)).fit(np.c_[states + u % 1, u], labels=states)
    leaving = np.flatnonzero(states[:-1] == 0) + 1
    theirs = sm.Logit(states[leaving], sm.add_constant(u[leaving])).fit(disp=False)
    ours = model.transitions.intercepts[0, 1].item(), model.transitions.coefficients[0, 1].item()
    assert ours == pytest.approx(tuple(theirs.params), rel=1e-3)
    drawn = model.sample(600, inputs=u, seed=0)[1].numpy()
    assert np.corrcoef(np.diff(drawn) != 0, u[1:])[0, 1] > 0.3


@pytest.mark.parametrize("transitions", [None, Durations(2, least=2)])
def test_a_forecast_is_the_mixture_of_the_states_to_come(transitions):
    x = np.random.default_rng(0).normal(size=(2, 100, 1)) + 4 * STATES[:100, None]
    model = HMM(2, transitions=transitions, n_init=1).fit(x)
    means, scales = numbers(model.emission.means), numbers(model.emission.covariances) ** 0.5
    forecast = model.forecast_observations(x, [100, 70], n_steps=30, level=0.8)
    shares = model.forecast(x, [100, 70], n_steps=30)
    np.testing.assert_allclose(forecast.mean[..., 0], shares @ means)
    for ends, level in ((forecast.lower, 0.1), (forecast.upper, 0.9)):
        reached = (shares * stats.norm.cdf(ends, means, scales)).sum(2)
        np.testing.assert_allclose(reached, level, atol=0.012)


def test_forecasts_of_an_autoregression_and_of_a_regression():
    random = np.random.default_rng(0)
    x = 100 + sm.tsa.ArmaProcess([1, -0.5, -0.3]).generate_sample(
        300, distrvs=random.standard_normal
    )
    ours = HMM(1, "autoregressive", n_lags=2).fit(x).forecast_observations(x, n_steps=5)
    theirs = sm.tsa.AutoReg(x, 2).fit().get_prediction(300, 304)
    np.testing.assert_allclose(
        np.hstack(ours), np.c_[theirs.predicted_mean, theirs.conf_int()], atol=0.12
    )
    u = random.normal(size=300)
    data, emission = (
        np.c_[random.poisson(np.exp(2 + u)), u, random.poisson(3, 300)],
        Product([Regression(1, 1, 1, "poisson"), Poisson(1, 1)]),
    )
    ours = HMM(1, emission).fit(data).forecast_observations(data, n_steps=2, inputs=[0.0, 2.0])
    np.testing.assert_allclose(ours.mean, [[np.exp(2), 3], [np.exp(4), 3]], rtol=0.06)
    np.testing.assert_allclose(ours.upper, stats.poisson.ppf(0.975, ours.mean), atol=1)


def test_known_states_constrain_every_decoding():
    torch.manual_seed(0)
    model, x, labels = HMM(3, Gaussian(3, 1)), torch.randn(5, 1), [-1, 0, -1, -1, 2]
    model.transition = [[0.6, 0.4, 0], [0, 0.7, 0.3], [0.2, 0, 0.8]]
    paths = torch.tensor(
        [p for p in itertools.product(range(3), repeat=5) if (p[1], p[4]) == (0, 2)]
    )
    scores = torch.stack([model(x, labels=path)[0] for path in paths]).detach()
    assert model.predict(x, labels=labels).equal(paths[scores.argmax()])
    expected = torch.einsum("p,pts->ts", scores.softmax(0), torch.eye(3)[paths])
    assert_close(model.predict_proba(x, labels=labels), expected)
    assert (model.sample_paths(x, labels=labels, n_paths=9)[-1] == 2).all()
    with pytest.raises(InputError, match="no path"):
        model.predict(x, labels=[-1, -1, -1, 0, 2])


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: HMM(3, "mixture", covariance="tied", seed=seed, n_init=1),
        lambda seed: HMM(
            3, "student", degrees_of_freedom=9, transitions=Durations(3), seed=seed, n_init=1
        ),
        lambda seed: HMM(3, transitions=InputDriven(3, 1), seed=seed, n_init=1),
    ],
)
def test_sorted_states_do_not_depend_on_the_seed(make):
    truth = np.arange(300) // 20 % 3
    x = np.random.default_rng(0).normal(size=(300, 3)) + 9 * truth[:, None]
    for seed in range(3):
        model = make(seed).fit(x, max_iter=3, tol=0)
        score = model.score(x)
        np.testing.assert_array_equal(model.sort_states(x).predict(x), truth)
        assert model.score(x) == pytest.approx(score)
