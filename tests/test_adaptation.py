from dataclasses import replace

import numpy as np
import pytest
import torch
from synthetic import corpus_of, error, wearer
from torch import nn
from torch.testing import assert_close

from harhmm import InputError, Recognizer
from harhmm.adaptation import RecursiveEstimator
from harhmm.adaptation._base import examples, first_share, split_bouts, split_windows
from harhmm.adaptation._community import Community
from harhmm.adaptation._coverage import adapted_activities, excluded_activities
from harhmm.adaptation._map import UnsupervisedAdaptation
from harhmm.adaptation._settings import AdaptSettings
from harhmm.emissions import Gaussian, GaussianMixture
from harhmm.inference import forward_filter
from harhmm.models import emission_of, recognizer_hmm
from harhmm.transitions import ActivityGraph

ODD = {"number": 14, "quirk": 0.6, "runs": 12}


@pytest.fixture(scope="module")
def simple(wearers):
    return Recognizer.fit(wearers, "hmm_mle", states=1, validation=0)


def test_the_closed_form_is_the_usual_formula(simple):
    recording = wearer(**ODD)
    features, labels = examples(simple.hmm, corpus_of(simple, recording))
    members = torch.eye(4)[labels].T
    expected = (7 * simple.model.emission.means + members @ features) / (
        7 + members.sum(1, keepdim=True)
    )
    assert_close(
        simple.adapt(recording, prior_weight=7).model.emission.means, expected, atol=1e-4, rtol=1e-4
    )


def test_fine_tuning_on_the_likelihood_converges_to_the_closed_form(recognizer):
    recording = wearer(8)
    closed = recognizer.adapt(recording).model.emission.offsets
    tuned = recognizer.adapt(
        recording, solver="gradient", objective="likelihood", epochs=250
    ).model.emission.offsets
    assert (tuned - closed).norm() < 0.02 * (recognizer.model.emission.offsets - closed).norm()


@pytest.mark.parametrize("group", ["covariances", "projection", "transitions"])
def test_fine_tuning_moves_the_chosen_parameters_alone(recognizer, group):
    tuned = recognizer.adapt(
        wearer(**ODD), parameters=[group], objective="mmie", epochs=3
    ).model.state_dict()
    moved = {
        name
        for name, value in recognizer.model.named_parameters()
        if not torch.equal(value, tuned[name])
    }
    assert (
        moved
        == {
            "covariances": {"emission.log_scales", "emission.lower"},
            "projection": {"projection.matrix"},
            "transitions": {"transitions.inner_logits", "transitions.switch_logits"},
        }[group]
    )


@pytest.mark.parametrize("method", ["map", "unsupervised", "online", "community", "self_training"])
def test_every_method_fits_the_wearer_and_leaves_the_general_model_alone(
    recognizer, wearers, method, tmp_path
):
    before = {name: value.clone() for name, value in recognizer.model.state_dict().items()}
    personal = recognizer.adapt(wearer(8, quirk=0.12), method, community=wearers)
    later = wearer(8, quirk=0.12, session=1)
    assert_close(recognizer.model.state_dict(), before, rtol=0, atol=0)
    features, _ = examples(recognizer.hmm, corpus_of(recognizer, later))
    assert (
        personal.model.emission(features).amax(1).mean()
        > recognizer.model.emission(features).amax(1).mean()
    )
    personal.save(tmp_path / "model")
    assert Recognizer.load(tmp_path / "model").predict(later).equals(personal.predict(later))


@pytest.mark.parametrize(
    ("model", "method"), [("hmm_mle", "map"), ("hmm_neural", "map"), ("tree", "community")]
)
def test_labels_help_an_unusual_wearer(wearers, model, method):
    general = Recognizer.fit(wearers, model, features={"copies": 0}, validation=0)
    later = wearer(**ODD, session=1)
    assert error(general.adapt(wearer(**ODD), method, community=wearers), later) < 0.7 * error(
        general, later
    )


@pytest.mark.parametrize("method", ["map", "unsupervised", "online"])
def test_absent_activities_keep_their_windows(recognizer, method, tmp_path):
    whole = wearer(8, quirk=0.12)
    part = replace(
        whole, samples=np.where(np.isin(whole.labels, [0, 3])[:, None], whole.samples, np.nan)
    )
    recognizer.adapt(part, method).save(tmp_path / "model")
    loaded = Recognizer.load(tmp_path / "model")
    personal = loaded.hmm
    features = torch.tensor(corpus_of(recognizer, whole)[0].features)
    assert adapted_activities(personal).tolist() == [True, False, False, True]
    absent = [
        ~adapted_activities(personal)[personal.transitions.owner[model(features).argmax(1)]]
        for model in (loaded.model, recognizer.model)
    ]
    assert torch.equal(*absent)


def test_one_window_changes_no_answer(recognizer):
    whole = wearer(**ODD)
    one = replace(
        whole, samples=whole.samples[:128], times=whole.times[:128], labels=whole.labels[:128]
    )
    assert recognizer.adapt(one).predict(whole).equals(recognizer.predict(whole))


@pytest.mark.parametrize(
    ("recording", "method", "message"),
    [
        ([], None, "no recording"),
        (wearer(8, runs=1, seconds=1), None, "shorter than the model's window"),
        (
            replace(wearer(8), activities=("lie", "fly", "sit", "walk")),
            None,
            "does not know the activity 'fly'",
        ),
        (replace(wearer(8), labels=None), "map", "no labelled window"),
        (wearer(8), "community", "other wearers"),
        (wearer(8), "magic", "choose from map"),
    ],
)
def test_bad_adaptation_data(recognizer, recording, method, message):
    with pytest.raises(InputError, match=message):
        recognizer.adapt(recording, method)


def test_the_community_gives_its_similar_cluster_and_pm2_drops_the_rest(simple):
    others = [wearer(number, quirk=0.0, noise=0.02 if number < 3 else 0.3) for number in range(5)]
    corpus = corpus_of(simple, others)
    community = Community(simple.hmm, corpus, 10_000, 2, 0)
    features, labels = examples(simple.hmm, corpus_of(simple, wearer(9, quirk=0.0, noise=0.3)))
    own = features[labels == 0][2:8], labels[labels == 0][2:8]
    chosen = community.similar(*own, drop_missing=False)
    noisy = torch.arange(len(community.labels)) >= sum(map(len, corpus[:3]))
    assert chosen[community.labels != 0].all()
    assert (
        chosen[(community.labels == 0) & noisy].double().mean()
        > 0.8
        > 0.2
        > chosen[(community.labels == 0) & ~noisy].double().mean()
    )
    assert excluded_activities(
        community.personalised(*own, AdaptSettings(drop_missing=True))
    ).tolist() == [
        False,
        True,
        True,
        True,
    ]


def two_blobs(kind=Gaussian):
    torch.manual_seed(0)
    model = recognizer_hmm(
        kind(2, 3, covariance="full").double(), nn.Identity(), ActivityGraph([1, 1]).double()
    )
    if kind is Gaussian:
        emission_of(model).means = [[0, 0, 0], [8, 8, 8]]
    return model


def test_recursive_updates_equal_the_batch_estimate():
    model = two_blobs()
    points = (
        torch.randn(300, 3, dtype=torch.float64)
        @ torch.tensor([[2, 1, 0], [0, 1, 0], [0, 1, 3]]).double()
    )
    emission_of(model).means = points[:20].mean(0).expand(2, -1)
    emission_of(model).covariances = points[:20].T.cov(correction=0).expand(2, -1, -1)
    estimator = RecursiveEstimator(model, 20)
    estimator.run(points[20:], np.zeros(280), np.zeros(280))
    assert_close(emission_of(estimator.model()).means[0], points.mean(0))
    assert_close(emission_of(estimator.model()).covariances[0], points.T.cov(correction=0))
    assert_close(emission_of(estimator.model()).means[1], points[:20].mean(0))


def test_soft_responsibilities_follow_the_papers_equations():
    model = two_blobs()
    point = torch.full((1, 3), 4.02, dtype=torch.float64)
    estimator = RecursiveEstimator(model, 10, responsibilities="independent", min_confidence=0)
    estimator.run(point, np.ones(1))
    shares = emission_of(model)(point).softmax(1).T
    steps, rates = point - emission_of(model).means, shares / (10 + shares)
    assert_close(emission_of(estimator.model()).means, emission_of(model).means + rates * steps)
    spread = torch.eye(3) + rates[..., None] * steps[:, :, None] * steps[:, None]
    assert_close(emission_of(estimator.model()).covariances, (1 - rates[..., None]) * spread)


@pytest.mark.parametrize("kind", [Gaussian, GaussianMixture])
def test_frozen_it_is_the_forward_filter_and_learning_comes_after_predicting(kind):
    model = two_blobs(kind)
    points = 4 + torch.randn(50, 3, dtype=torch.float64)
    opens = np.arange(50) == 0
    frozen = RecursiveEstimator(model).run(points, opens, learn=False)[1]
    assert_close(
        torch.tensor(frozen),
        forward_filter(emission_of(model)(points)[None], *model.chain()).posteriors[0],
    )
    learning = RecursiveEstimator(model, 1, min_confidence=0).run(points, opens)[1]
    np.testing.assert_array_equal(learning[0], frozen[0])
    assert np.abs(np.log(learning / frozen)).max() > 0.5


@pytest.mark.parametrize("responsibilities", ["filtered", "independent"])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_million_windows_of_one_activity_erase_nothing(responsibilities, spread):
    model = two_blobs()
    estimator = RecursiveEstimator(model, 5, forgetting=0.01, responsibilities=responsibilities)
    estimator.run(
        spread * torch.randn(1_000_000, 1, dtype=torch.float64).expand(-1, 3), np.zeros(1_000_000)
    )
    after = emission_of(estimator.model())
    assert torch.linalg.eigvalsh(after.covariances).min() > 1e-3
    assert_close(after.means[1], emission_of(model).means[1], atol=0.5, rtol=0)
    assert estimator.run(torch.full((3, 3), 8.0), np.zeros(3), learn=False)[1][-1, 1] > 0.99


def test_a_shared_shift_and_the_means_are_one_least_squares_solution(simple):
    recording, weight, shift_weight = wearer(**ODD | {"runs": 6}), 7.0, 20.0
    features, labels = examples(simple.hmm, corpus_of(simple, recording))
    general, eye = simple.model.emission.means.detach(), torch.eye(5)
    # The unknowns are the four means and the shift; a row is a window or a prior's pseudo-window.
    design = [eye[labels], weight**0.5 * (eye[:4] - eye[4]), shift_weight**0.5 * eye[4:]]
    origin = simple.model.emission.origin
    targets = [features - origin, weight**0.5 * (general - origin), 0 * general[:1]]
    expected = torch.linalg.lstsq(torch.cat(design), torch.cat(targets)).solution[:4] + origin
    adapted = simple.adapt(recording, prior_weight=weight, shift_weight=shift_weight)
    assert_close(adapted.model.emission.means, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("decay", "weight"), [(0.1, 0.9**4), (0.9, 0.01)])
def test_the_community_weighs_less_with_each_window_of_the_wearer(simple, wearers, decay, weight):
    community = Community(simple.hmm, corpus_of(simple, wearers[:1]), 10_000, 1, 0)
    own, others = torch.randn(4, 3), community.features[community.labels == 2]
    personal = community.personalised(own, torch.full((4,), 2), AdaptSettings(decay=decay))
    total = 15 * simple.model.emission.means[2] + (1 - weight) * own.sum(0) + weight * others.sum(0)
    expected = total / (15 + (1 - weight) * 4 + weight * len(others))
    assert_close(emission_of(personal).means[2], expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("method", ["map", "unsupervised", "online", "community", "self_training"])
def test_what_lies_beyond_the_fraction_teaches_nothing(simple, wearers, method):
    own = wearer(8, quirk=0.12)
    other_end = replace(own, labels=np.where(own.times < 100, own.labels, own.labels[::-1]))
    other_end.samples[own.times >= 100] *= 1.05
    first, second = (
        simple.adapt(recording, method, community=wearers[:1], fraction=0.5).hmm.state_dict()
        for recording in (wearer(8, quirk=0.12), other_end)
    )
    assert_close(first, second)


def test_without_labels_no_bout_is_decoded_by_a_model_that_learned_from_it(simple, monkeypatch):
    """Each window of a fold must get its posteriors from the model of the other folds."""
    learned_from, fit = [], UnsupervisedAdaptation._fit

    def noting(self, general, corpus, *rest):
        learned_from.append(corpus[0].labelled)
        return fit(self, general, corpus, *rest)

    monkeypatch.setattr(UnsupervisedAdaptation, "_fit", noting)
    simple.adapt(own := wearer(8, runs=12), "unsupervised", rounds=1, min_confidence=0)
    *folds, last = learned_from
    assert last.all()
    assert np.sum(folds, 0).tolist() == [2] * len(last)
    answers = simple.predict(own, windows=True)["activity"]
    for used in folds:
        assert not (np.diff(used) & (answers.shift() == answers)[1:]).any()
        assert answers[used].nunique() == 4


def test_an_activity_with_too_few_labelled_windows_backs_off(simple):
    own = wearer(8, runs=4)
    # The centres of the windows lie 1.28 s apart, from 1.28 s on.
    labelled = (own.times < 3) | ((own.times > 17) & (own.times < 21)) | (own.times > 30)
    adapted = simple.adapt(replace(own, labels=np.where(labelled, own.labels, -1)))
    assert adapted_activities(adapted.hmm).tolist() == [
        label != own.labels[0] for label in range(4)
    ]


def test_a_share_of_the_data_is_that_share(simple):
    corpus = corpus_of(simple, wearer(8, runs=20))
    n_windows = len(corpus[0])
    assert first_share(corpus, 0.25)[0].visible.tolist() == [
        n < round(n_windows / 4) for n in range(n_windows)
    ]
    given, scored = (part[0] for part in split_windows(corpus, 0.2, 0, stratified=True))
    shares = np.bincount(given.labels[given.visible]) / np.bincount(given.labels)
    assert shares == pytest.approx([0.2] * 4, abs=0.01)
    assert (given.visible ^ scored.visible).all()
    bouts = len(np.unique(corpus[0].runs))
    for fraction, unscored in ((0.2, 0.5), (0.7, 0.7)):
        counts = [len(np.unique(w.runs[w.visible])) for (w,) in split_bouts(corpus, fraction, 0)]
        assert counts == [round(fraction * bouts), bouts - round(unscored * bouts)]
