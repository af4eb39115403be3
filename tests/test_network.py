"""Emissions that combine, and the network beside the Gaussians."""

import numpy as np
import pytest
import torch
from synthetic import ACTIVITIES, corpus_of, wearer

from harhmm import HMM, InputError, Recognizer
from harhmm.emissions import Gaussian, WeightedSum
from harhmm.recipes import _weighting
from harhmm.recipes._weighting import Factors, tune
from harhmm.training import RandomPieces, ShiftedPieces, Stretches, trellis_of

STRANGER = wearer(9, quirk=0.2)


@pytest.fixture(scope="module")
def default(wearers):
    return Recognizer.fit(wearers, features={"copies": 1}, mmie={"epochs": 1})


def test_a_weighted_sum_adds_its_members_and_learns_their_weights():
    torch.manual_seed(0)
    members, x = [Gaussian(3, 2), torch.nn.Linear(4, 3)], torch.randn(2, 30, 4)
    both = WeightedSum(members, [0.25, 2.0], [[1, 3], None])
    torch.testing.assert_close(both(x), 0.25 * members[0](x[..., [1, 3]]) + 2 * members[1](x))
    HMM(3, both)(x).sum().backward()
    assert (both.log_weights.grad != 0).all()
    with pytest.raises(InputError, match="above 0"):
        WeightedSum(members, [1.0, 0.0])


def test_the_network_alone_knows_the_activities(default):
    model = default.model
    windows = default._pipeline.corpus([wearer(9)])[0]
    with torch.no_grad():
        member = default.hmm.emission["network"]
        scores = member.emission.classifier(member.projection(torch.from_numpy(windows.features)))
    assert isinstance(model.emission, Gaussian)
    assert (scores.argmax(1).numpy() == windows.labels).mean() > 0.95


@pytest.mark.parametrize("method", ["map", "unsupervised", "online"])
def test_an_adapted_default_keeps_its_network(default, method, tmp_path):
    personal = default.adapt(STRANGER, method)
    personal.save(tmp_path / "me.safetensors")
    loaded = Recognizer.load(tmp_path / "me.safetensors")
    assert not torch.equal(loaded.model.emission.means, default.model.emission.means)
    network = loaded.hmm.emission["network"]
    network = network.member if method == "map" else network  # which wraps it in a correction
    torch.testing.assert_close(network.state_dict(), default.hmm.emission["network"].state_dict())
    before, after = (own.evaluate(STRANGER).metrics["time_error"] for own in (default, loaded))
    assert after <= before + 0.5


def test_a_chain_that_loses_to_no_chain_is_dropped(wearers):
    model = Recognizer.fit(
        wearers, "hmm_mle", features={"copies": 0}, states=1, switch_probability=1e-9
    )
    model.hmm.emission.set_weight("emission", 1e-5)
    balance, errors = tune(model.hmm, model._pipeline.corpus([wearer(9)]))
    assert balance.switch is None
    assert errors["validation_error"] == errors["without_chain"] < 5


@pytest.mark.parametrize(
    ("subjects", "better", "chosen"),
    [
        (1, {"switch": None}, False),
        (1, {"network": 4}, False),
        (5, {"switch": None}, True),
        (5, {"network": 4}, True),
        (5, {"emission": 0.5}, True),
        (5, {"switch": 4}, True),
    ],
)
def test_one_wrong_bout_each_decides_only_among_several_subjects(
    default, wearers, subjects, better, chosen, monkeypatch
):
    """Each subject has eight bouts, and only one candidate gets them all right."""

    def errors(_, factors):
        return _weighting._Errors(*[0.02 if factors == Factors(**better) else 0.02 + 1 / 8] * 2)

    monkeypatch.setattr(_weighting._ValidationScorer, "errors", errors)
    best, _ = tune(default.hmm, corpus_of(default, wearers[:subjects]))
    assert best == (Factors(**better) if chosen else Factors())


def test_a_piece_is_moved_as_a_whole_by_a_difference_between_wearers():
    random, lengths = np.random.default_rng(0), np.array([30, 20, 12])
    labels = np.repeat([0, 1, -1, 1, 0, 0, 1], [12, 12, 6, 8, 12, 10, 2])
    rows = torch.from_numpy(random.normal(size=(62, 3))).float()
    data = Stretches(rows, labels, lengths, np.bincount(labels[labels >= 0]))
    stretch = np.repeat(range(3), lengths)
    # The last two windows are too few to measure a wearer.
    expected = torch.stack(
        [
            rows[(stretch == number) & (labels == label)].mean(0) - rows[labels == label].mean(0)
            for number, label in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0)]
        ]
    )
    torch.testing.assert_close(data.wearer_shifts(), expected)
    (plain,), (moved,) = (
        RandomPieces(data, 0.5, (1, 60, 4), 0),
        ShiftedPieces(data, 0.5, (1, 60, 4), 0, strength=0.5),
    )
    nearest = torch.cdist(moved[0] - plain[0], 0.5 * expected.expand(60, -1, -1)).min(2)
    assert nearest.values.max() < 1e-3
    assert (nearest.indices == nearest.indices[:, :1]).all()
    assert len(nearest.indices.unique()) == 5


def test_a_class_weight_multiplies_the_odds_of_its_activity(wearers):
    options = {"features": {"copies": 0}, "validation": 0, "states": 1}
    plain, weighted = (
        Recognizer.fit(wearers, "hmm_mle", class_weights=weights, **options).model
        for weights in (None, {"Sit": 5})
    )
    features = torch.zeros(1, len(plain.projection.mean))
    gain = plain.emission_scale * (weighted(features) - plain(features))
    expected = [np.log(5) * (name == "sit") for name in ACTIVITIES]
    np.testing.assert_allclose(gain[0].detach(), expected, atol=1e-3)
    with pytest.raises(InputError, match="fly"):
        Recognizer.fit(wearers, "hmm_mle", class_weights={"fly": 2}, **options)


def test_durations_shape_the_decoding_and_are_stored(wearers, tmp_path):
    timed = Recognizer.fit(wearers, "hmm_mle", states=1, durations=3, validation=0)
    timed.save(tmp_path / "timed.safetensors")
    loaded = Recognizer.load(tmp_path / "timed.safetensors")
    assert loaded.predict(STRANGER).equals(timed.predict(STRANGER))
    assert loaded.evaluate(STRANGER).metrics["time_error"] < 10
    # One window that is sure of another activity is too little for a bout of it.
    scores = torch.zeros(30, len(ACTIVITIES)).index_fill(1, torch.tensor(0), 400.0)
    scores[14, 1] = 700
    hmm, scores = loaded.hmm, loaded.model.emission_scale * scores
    assert trellis_of(hmm.transitions, scores, [30]).decode()[0].sum() == 0
    hmm.transitions = hmm.transitions.between
    assert trellis_of(hmm.transitions, scores, [30]).decode()[0].sum() == 1
