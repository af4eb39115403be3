import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from torch.testing import assert_close

from harhmm import InputError, emissions
from harhmm._parts.kmeans import kmeans, kmeans_within
from harhmm.emissions import Categorical, Examples, Gaussian, GaussianMixture

each_covariance = pytest.mark.parametrize("covariance", ["diag", "full", "tied"])


def blobs(classes=3, count=150, features=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    states = torch.arange(count) % classes
    mixing = torch.randn(features, features, generator=generator, dtype=torch.float64)
    noise = torch.randn(count, features, generator=generator, dtype=torch.float64)
    centres = 3 * torch.randn(classes, features, generator=generator, dtype=torch.float64)
    return Examples(centres[states] + noise @ mixing, states)


def fitted(covariance, examples, **options):
    gaussian = Gaussian(3, examples.features.shape[1], covariance, **options).to(
        examples.features.dtype
    )
    gaussian.initialize(examples)
    return gaussian


def matrices(gaussian):
    values = gaussian.covariances.detach()
    return (values.diag_embed() if gaussian.covariance == "diag" else values).expand(3, -1, -1)


def with_holes(features, share=0.3):
    holes = torch.rand(features.shape, generator=torch.Generator().manual_seed(1)) < share
    holes[0], holes[1] = True, False
    return features.masked_fill(holes, math.nan)


@each_covariance
def test_scores_are_scipys_marginal_densities(covariance):
    gaussian = fitted(covariance, blobs())
    features = with_holes(blobs().features[:25])
    scores = gaussian(features)
    for row, actual in zip(features, scores, strict=True):
        seen = ~row.isnan()
        expected = [
            multivariate_normal(mean[seen], matrix[seen][:, seen]).logpdf(row[seen])
            if seen.any()
            else 0.0
            for mean, matrix in zip(gaussian.means.detach(), matrices(gaussian), strict=True)
        ]
        assert actual.tolist() == pytest.approx(expected, abs=1e-8)
    scores.sum().backward()
    assert all(p.grad.isfinite().all() for p in gaussian.parameters() if p.numel())


@each_covariance
def test_em_with_missing_values_ends_where_the_gradient_is_zero(covariance):
    features = with_holes(blobs().features, 0.2)
    states = blobs().states
    gaussian = fitted(covariance, Examples(features, states))
    weights = torch.eye(3).double()[states]
    for _ in range(150):
        gaussian.update(gaussian.statistics(features, weights))
    (gaussian(features) * weights).sum().backward()
    assert max(p.grad.abs().max() for p in gaussian.parameters() if p.numel()) < 1e-4


@each_covariance
def test_statistics_add_up_over_chunks(covariance, monkeypatch):
    features = with_holes(blobs().features)
    gaussian = fitted(covariance, blobs())
    weights = gaussian(features).softmax(1).detach()
    whole = gaussian.statistics(features, weights), gaussian(features)
    monkeypatch.setattr("harhmm.emissions._gaussian._CHUNK_VALUES", 1)
    assert_close((gaussian.statistics(features, weights), gaussian(features)), whole)


@each_covariance
def test_a_large_offset_costs_no_precision(covariance):
    far = (blobs().features + 1e6).float()
    near, states = far - 1e6, blobs().states
    assert_close(
        fitted(covariance, Examples(far, states))(far),
        fitted(covariance, Examples(near, states))(near),
    )


@each_covariance
def test_samples_have_the_stated_moments(covariance):
    gaussian = fitted(covariance, blobs())
    drawn = gaussian.sample(torch.full((40_000,), 1), torch.Generator().manual_seed(0))
    assert_close(drawn.mean(0), gaussian.means[1].detach(), atol=0.06, rtol=0)
    assert_close(drawn.T.cov(), matrices(gaussian)[1], atol=0.2, rtol=0.03)


def test_full_shrinkage_is_a_tied_covariance():
    assert_close(matrices(fitted("full", blobs(), shrinkage=1)), matrices(fitted("tied", blobs())))


def test_the_floor_holds_under_gradient_steps():
    gaussian = Gaussian(1, 2, variance_floor=0.01)
    gaussian.log_scales.data.fill_(-50)
    assert_close(gaussian.covariances, torch.full((1, 2), 0.01))


def test_a_mixture_is_the_weighted_sum_of_its_components():
    examples = blobs()
    mixture = GaussianMixture(3, 4, 2, "full").double()
    mixture.initialize(examples)
    densities = mixture.components(examples.features).exp().view(-1, 3, 2)
    assert_close(mixture(examples.features), (densities * mixture.weights).sum(2).log())


def test_categorical_marginalises_and_refuses():
    emission = Categorical(2, 3)
    emission.probabilities = [[0.5, 0.25, 0.25], [0.1, 0.1, 0.8]]
    scores = emission(torch.tensor([[2.0], [math.nan], [-1.0]]))
    assert_close(scores.exp(), torch.tensor([[0.25, 0.8], [1, 1], [1, 1]]))
    with pytest.raises(InputError, match="from 0 to 2"):
        emission(torch.tensor([[3]]))


@pytest.mark.parametrize("classes", [2, 4])
def test_classifiers_agree_with_scikit_learn(classes):
    examples = blobs(classes)
    probes = blobs(classes, seed=1).features
    arrays = examples.features.numpy(), examples.states.numpy()

    def ours(kind, **options):
        emission = kind(classes, 4, **options).double()
        emission.initialize(examples)
        return emission(probes).detach().numpy()

    logistic = LogisticRegression(C=0.1, max_iter=300).fit(*arrays)
    np.testing.assert_allclose(
        np.exp(ours(emissions.Logistic)), logistic.predict_proba(probes), atol=1e-8
    )
    for trees, reference in (
        (1, DecisionTreeClassifier(random_state=0)),
        (7, RandomForestClassifier(7, random_state=0)),
    ):
        shares = np.exp(ours(emissions.Trees, n_trees=trees)) - 1e-3
        np.testing.assert_allclose(shares, reference.fit(*arrays).predict_proba(probes), atol=1e-8)
    decisions = SVC(decision_function_shape="ovo").fit(*arrays).decision_function(probes)
    decisions = decisions if classes > 2 else -decisions[:, None]
    margins = np.full((len(probes), classes, classes), np.inf)
    first, second = np.triu_indices(classes, 1)
    margins[:, first, second], margins[:, second, first] = decisions, -decisions
    np.testing.assert_allclose(ours(emissions.SupportVectors), margins.min(2), atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("windows", [0, 1, 5000])
def test_the_compiled_diagonal_sums_match_those_of_torch(windows, dtype):
    generator = torch.Generator().manual_seed(windows)
    gaussian = Gaussian(3, 4).to(dtype)
    gaussian.initialize(blobs())
    features = torch.randn(windows, 4, generator=generator, dtype=dtype)
    features[torch.rand(windows, 4, generator=generator) < 0.2] = torch.nan
    posteriors = (40 * torch.randn(windows, 3, generator=generator, dtype=dtype)).softmax(1)
    assert_close(
        gaussian.statistics(features, posteriors),
        gaussian.weighted_statistics(features, posteriors),
        rtol=1e-11,
        atol=1e-11,
    )


def test_kmeans_continues_from_given_centres():
    points = torch.randn(200, 3, generator=torch.Generator().manual_seed(0)) + 5
    expected = points[:4]
    for _ in range(2):
        nearest = torch.cdist(points, expected).argmin(1)
        expected = torch.stack([points[nearest == cluster].mean(0) for cluster in range(4)])
    centres, labels = kmeans(points, 4, 0, centres=points[:4], max_iter=2)
    torch.testing.assert_close(centres, expected)
    assert torch.equal(labels, torch.cdist(points, expected).argmin(1))


def test_kmeans_of_many_equal_points_has_no_empty_cluster():
    centres, labels = kmeans(torch.eye(2, 100).repeat(1500, 1), 4, 0)
    torch.testing.assert_close(centres[labels], torch.eye(2, 100).repeat(1500, 1))
    assert len(centres) == 2


def test_groups_are_clustered_as_they_are_alone():
    points = torch.randn(5100, 100, generator=torch.Generator().manual_seed(0))
    groups = torch.cat([torch.arange(5000) % 2, 2 + torch.arange(100) % 2])
    labels = kmeans_within(points, groups, [3, 2, 1, 4], 7)
    for group, count in enumerate([3, 2, 1, 4]):
        members = groups == group
        assert torch.equal(labels[members], kmeans(points[members], count, 7)[1])
