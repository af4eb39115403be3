import math

import numpy as np
import pytest
import torch
from hmmlearn import hmm as hmmlearn
from torch.testing import assert_close

from harhmm import HMM, InputError
from harhmm.emissions import Categorical, Gaussian

TRANSITION = np.array([[0.9, 0.07, 0.03], [0.05, 0.9, 0.05], [0.1, 0.1, 0.8]])
MEANS = np.array([[0.0, 0.0], [4.0, 1.0], [1.0, 5.0]])
LENGTHS = [300, 41, 1, 158]


def known(covariance="diag"):
    model = HMM(3, Gaussian(3, 2, covariance)).double()
    model.transition, model.initial, model.emission.means = TRANSITION, [0.5, 0.3, 0.2], MEANS
    return model


def data(steps=500):
    return known().sample(steps, seed=0)[0].numpy()


@pytest.mark.parametrize("covariance", ["diag", "full", "tied"])
def test_agrees_with_hmmlearn_before_and_after_em(covariance):
    ours, features = known(covariance), data()
    theirs = hmmlearn.GaussianHMM(
        3, covariance, init_params="", n_iter=4, tol=0, covars_prior=0, covars_weight=0
    )
    theirs.startprob_ = ours.initial.detach().numpy()
    theirs.transmat_ = TRANSITION
    theirs.means_ = MEANS
    theirs.covars_ = ours.emission.covariances.detach().numpy()
    for _ in range(2):
        assert ours.score(features, LENGTHS) == pytest.approx(
            theirs.score(features, LENGTHS), rel=1e-10
        )
        np.testing.assert_allclose(
            ours.predict_proba(features, LENGTHS),
            theirs.predict_proba(features, LENGTHS),
            atol=1e-8,
        )
        score, states = ours.decode(features, LENGTHS)
        assert score == pytest.approx(theirs.decode(features, LENGTHS)[0], rel=1e-10)
        np.testing.assert_array_equal(states, theirs.predict(features, LENGTHS))
        ours.fit(features, LENGTHS, max_iter=4, tol=0)
        theirs.fit(features, LENGTHS)
    np.testing.assert_allclose(ours.transition.detach(), theirs.transmat_, atol=1e-8)


def test_categorical_em_agrees_with_hmmlearn():
    torch.manual_seed(0)
    ours = HMM(3, Categorical(3, 5)).double()
    ours.transition = TRANSITION
    symbols = ours.sample(500, seed=0)[0].numpy()
    theirs = hmmlearn.CategoricalHMM(3, init_params="", n_iter=5, tol=0)
    theirs.startprob_ = np.full(3, 1 / 3)
    theirs.transmat_ = TRANSITION
    theirs.emissionprob_ = ours.emission.probabilities.detach().numpy()
    ours.fit(symbols, LENGTHS, max_iter=5, tol=0)
    np.testing.assert_allclose(
        ours.emission.probabilities.detach(), theirs.fit(symbols, LENGTHS).emissionprob_, atol=1e-8
    )


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_recovers_the_model_that_made_the_data(method):
    model = HMM(3).fit(data(4000), method=method, max_iter=150)
    order = torch.cdist(torch.tensor(MEANS), model.emission.means).argmin(1)
    np.testing.assert_allclose(model.emission.means[order].detach(), MEANS, atol=0.15)
    np.testing.assert_allclose(model.transition[order][:, order].detach(), TRANSITION, atol=0.04)


@pytest.mark.parametrize(
    "options",
    [
        {"emission": "mixture"},
        {"emission": "mixture", "covariance": "full"},
        {"emission": "categorical"},
    ],
)
def test_em_never_lowers_the_likelihood(options):
    features = data() if options["emission"] == "mixture" else data()[:, 0].round().clip(0)
    features[::7] = math.nan
    history = HMM(3, **options).fit(features, max_iter=15, tol=0).history
    assert np.diff(history).min() > -1e-7
    assert history[-1] > history[0] + 10


def test_every_form_of_input_gives_the_same():
    model, features = known(), data()
    parts = np.split(features, np.cumsum(LENGTHS)[:-1])
    padded = torch.nn.utils.rnn.pad_sequence([torch.tensor(part) for part in parts], True, math.nan)
    flat = model.predict(features, LENGTHS)
    listed = model.predict(parts)
    batched = model.predict(padded, LENGTHS)
    np.testing.assert_array_equal(np.concatenate(listed), flat)
    assert batched[batched >= 0].tolist() == flat.tolist()
    assert_close(model(parts), torch.cat([model(part) for part in parts]))


def hard_cases():
    random = np.random.default_rng(0)
    noise = random.normal(size=(120, 3))
    yield "more states than clusters", np.repeat([[0.0, 0], [5, 5]], 30, 0)
    yield "a far outlier", np.vstack([noise, [[1e9, 0, -1e9]]])
    yield "a state never left", np.vstack([noise, noise[:1] + 50])
    yield "a constant feature", np.column_stack([noise, np.full(120, 7.0)])
    yield "two equal features", np.column_stack([noise, noise[:, 0]])
    yield "4 windows of 1,000 features", random.normal(size=(4, 1000))
    yield "4 windows of 150 features", random.normal(size=(4, 150))
    yield "24 distinct points", np.tile(random.normal(size=(24, 10)), (5, 1))
    yield "a feature that is never there", np.column_stack([noise, np.full(120, math.nan)])


@pytest.mark.parametrize("covariance", ["diag", "full", "tied"])
@pytest.mark.parametrize("emission", ["gaussian", "mixture"])
@pytest.mark.parametrize(
    ("case", "features"), list(hard_cases()), ids=[case for case, _ in hard_cases()]
)
def test_degenerate_data_leaves_a_proper_model(case, features, emission, covariance):
    wide = features.shape[1] > 100
    starts = 1 if features.shape[1] > 500 else None  # the narrower case has the search
    model = HMM(2 if wide else 5, emission, covariance=covariance, n_init=starts).fit(
        features.astype(np.float32), max_iter=2 if wide else 8
    )
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    assert_close(model.transition.sum(1), torch.ones(model.n_states))
    assert math.isfinite(model.score(features))


def test_an_impossible_sequence_is_named():
    model = HMM(2, Categorical(2, 3))
    model.emission.probabilities = [[0.5, 0.5, 0], [0.5, 0.5, 0]]
    sequences = [np.array([0, 1]), np.array([1, 2, 0])]
    assert model(sequences)[1] == -math.inf
    with pytest.raises(InputError, match="sequence 1"):
        model.fit(sequences)


def test_a_few_labels_name_the_states():
    features, states = known().sample(1500, seed=1)
    labels = states.where(torch.arange(1500) % 40 == 0, -1)
    assert (HMM(3).fit(features, labels=labels).predict(features) == states).double().mean() > 0.97


def test_forbidden_transitions_stay_forbidden():
    for method in ("em", "gradient"):
        model = HMM(3)
        model.transition = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]
        assert (model.fit(data(), method=method, max_iter=5).transition == 0).sum() == 3


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_any_module_trains_by_gradient(method):
    torch.manual_seed(0)
    features, states = known().sample(400, seed=0)
    model = HMM(3, torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.LogSoftmax(-1)))
    model.fit(features, labels=states, method=method)
    assert (model.predict(features) == states).double().mean() > 0.95


def test_a_state_dict_loads_into_an_unfitted_model():
    fitted = HMM(3, covariance="full").fit(data(), max_iter=3)
    fresh = HMM(3, covariance="full")
    fresh.load_state_dict(fitted.state_dict())
    assert fresh.score(data()) == fitted.score(data())


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: HMM(2).score(data()), "call fit"),
        (lambda: HMM(2, "weibull"), "choose from gaussian"),
        (lambda: HMM(2, covariance="spherical"), "choose from diag, full, tied"),
        (lambda: HMM(2, n_iter=5), "choose from covariance"),
        (lambda: HMM(2).fit(np.empty((0, 2))), "no data"),
        (lambda: HMM(2).fit(data(), [3, 4]), "add up to the 500"),
        (lambda: HMM(2).fit([data(), np.array([[0, 0], [math.inf, 0]])]), "sequence 1, step 1"),
        (lambda: known().score(np.zeros((5, 3))), "expected 2 features"),
    ],
)
def test_bad_input(act, message):
    with pytest.raises(InputError, match=message):
        act()
