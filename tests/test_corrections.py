"""MAP adaptation of a network or an encoder's head, by a `KernelCorrection`."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from synthetic import corpus_of, error, tiny, wearer
from torch import nn
from torch.testing import assert_close

from harhmm import InputError, Recognizer
from harhmm.emissions import KernelCorrection

OWN, LATER = (wearer(11, quirk=0.6, runs=12, session=session) for session in (0, 1))


@pytest.fixture(scope="module")
def general(wearers):
    return Recognizer.fit(wearers[:2], features={"copies": 0}, validation=0)


def scores(model, member):
    return model.hmm.emission[member](torch.tensor(corpus_of(model, LATER)[0].features)).detach()


def only(*codes):
    return replace(OWN, labels=np.where(np.isin(OWN.labels, codes), OWN.labels, -1))


def test_the_change_is_the_mean_of_a_gaussian_process():
    torch.manual_seed(0)
    anchors, targets, x = (torch.randn(n, 3, dtype=torch.float64) for n in (20, 20, 9))
    corrected = KernelCorrection(nn.Identity(), nn.Identity(), (20, 3, 3)).double()
    corrected.anchors.copy_(anchors)
    among, across = corrected.solve(targets, ridge=0.5)
    wide, narrow = (
        GaussianProcessRegressor(RBF(width * 6**0.5), alpha=0.5, optimizer=None)
        .fit(anchors.numpy(), targets.numpy())
        .predict(x.numpy())
        for width in (0.35, 0.3)
    )
    corrected.across.copy_(across)
    np.testing.assert_allclose(corrected(x) - x, narrow, atol=1e-10)
    corrected.across.zero_()
    corrected.among.copy_(among)
    corrected.states[2] = False
    after = corrected(x)
    np.testing.assert_allclose(np.diff((after - x)[:, :2]), np.diff(wide[:, :2]), atol=1e-10)
    assert_close(after[:, :2].amax(1), x[:, :2].amax(1))
    assert_close(after[:, 2], x[:, 2])


def test_the_network_alone_learns_the_wearer(general):
    personal = general.adapt(OWN, parameters=["network"], prior_weight=15)
    assert error(personal, LATER) < 0.5 * error(general, LATER)
    assert torch.equal(scores(personal, "emission"), scores(general, "emission"))
    assert torch.equal(personal.hmm.emission.weights, general.hmm.emission.weights)


def test_the_prior_holds_the_network(general):
    adapted = (general.adapt(OWN, parameters=["network"], prior_weight=w) for w in (15, 15e3, 1e10))
    weak, strong, overwhelming = (
        (scores(model, "network") - scores(general, "network")).abs().mean() for model in adapted
    )
    assert weak > 2 * strong > 0.01 > overwhelming


def test_activities_without_labels_keep_their_windows(general):
    def wrong(model, names):
        windows = model.evaluate(LATER).predictions
        return (windows["truth"].isin(names) & (windows["truth"] != windows["predicted"])).sum()

    for codes in ([0, 1], [2, 3], [0, 2], [1, 3]):
        others = [name for code, name in enumerate(OWN.activities) if code not in codes]
        assert wrong(general.adapt(only(*codes)), others) <= wrong(general, others)


def test_labels_of_one_mistaken_activity_raise_its_probability(general):
    general = copy.deepcopy(general)
    general.hmm.emission.set_weight("emission", 1e-6)  # on clean waves they err by 1,000 nats
    recall = pd.DataFrame(general.evaluate(LATER).metrics["per_activity"]).loc["recall"]
    personal = general.adapt(only(OWN.activities.index(name := recall.idxmin())))
    before, after = (m.predict(LATER, probabilities=True)[f"p_{name}"] for m in (general, personal))
    assert after.sum() > 1.5 * before.sum() > 0


def test_an_adapted_model_saves_streams_and_adapts_again(general, tmp_path):
    twice = general.adapt(only(0, 1)).adapt(OWN)
    assert error(twice, LATER) < 0.5 * error(general, LATER)
    twice.save(tmp_path / "model")
    loaded = Recognizer.load(tmp_path / "model")
    expected = twice.predict(LATER, windows=True)
    assert loaded.predict(LATER, windows=True).equals(expected)
    stream = loaded.stream(3600)
    streamed = pd.concat([stream.push(LATER.samples), stream.flush()])
    assert streamed["activity"].tolist() == expected["activity"].tolist()


def test_an_encoders_head_is_adapted(wearers, general):
    convolutional = tiny(wearers[:2], "hmm_conv")
    for options in ({}, {"parameters": ["encoder"]}):
        personal = convolutional.adapt(OWN, **options)
        assert not torch.allclose(scores(personal, "head"), scores(convolutional, "head"))
    assert torch.equal(scores(personal, "network"), scores(convolutional, "network"))
    with pytest.raises(InputError, match=r"adapt\.parameters 'encoder'"):
        general.adapt(OWN, parameters=["encoder"])


def test_the_ready_made_model_learns_a_wearers_own_names():
    everyday = Recognizer.load("everyday")
    own, later = (
        replace(r, activities=("still", "running", "other", "stairs")) for r in (OWN, LATER)
    )
    assert error(everyday.adapt(own), later) < 0.7 * error(everyday, later)
