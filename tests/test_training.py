import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from synthetic import BRIEF_ENCODER, corpus_of, error, wearer
from torch import nn
from torch.testing import assert_close

from harhmm import HMM, InputError, Recognizer
from harhmm._config.settings import merged, presets
from harhmm.emissions import Gaussian
from harhmm.objectives import LikelihoodLoss, MMIELoss
from harhmm.recognizer._confidence import calibrate
from harhmm.training import PieceBatches
from harhmm.transitions import ActivityGraph


@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
@pytest.mark.parametrize("bigram", [False, True])
def test_the_graph_is_a_distribution_and_learns_its_switches(topology, bigram):
    graph = ActivityGraph([3, 1, 2], topology, bigram=bigram)
    moves = torch.eye(6) * 1e5
    moves[0, 3], moves[3, 4], moves[4, 0] = 2e4, 1e4, 3e4
    graph.update(moves)
    assert_close(graph.log_transition().logsumexp(1), torch.zeros(6))
    assert_close(graph.log_initial().logsumexp(0), torch.tensor(0.0))
    between = graph.between_activities()
    expected = [15 / 16, 1 / 16, 0] if bigram else [10 / 11, 1 / 22, 1 / 22]
    assert between[0].tolist() == pytest.approx(expected, abs=1e-3)
    allowed = graph.log_transition().isfinite()
    assert allowed[1].tolist() == (
        [True] * 6 if topology == "ergodic" else [False, True, True, True, True, False]
    )


def test_a_fixed_switch_probability_stays():
    graph = ActivityGraph([1, 1], switch_probability=0.2)
    graph.update(torch.eye(2) * 100)
    assert_close(graph.log_transition().exp(), torch.tensor([[0.8, 0.2], [0.2, 0.8]]))


def test_objectives_match_enumeration():
    torch.manual_seed(0)
    model = HMM(3, Gaussian(3, 2), transitions=ActivityGraph([2, 1])).double()
    labels = torch.tensor([0, -1, 1, 0])
    batch = torch.randn(4, 2).double(), labels, torch.tensor([4])
    paths = torch.tensor(list(itertools.product(range(3), repeat=4)))
    (transition, initial) = model.chain()
    emitted = model.emission(batch[0])[torch.arange(4), paths].sum(1)
    moved = initial[paths[:, 0]] + transition[paths[:, :-1], paths[:, 1:]].sum(1)
    wrong = ((model.transitions.owner[paths] != labels) & (labels >= 0)).sum(1)
    scaled = 0.3 * emitted + moved
    expected = (scaled + 1.5 * wrong).logsumexp(0) - scaled[wrong == 0].logsumexp(0)
    ours = 3 * MMIELoss(scale=0.3, boost=1.5)(model, *batch)  # a mean over three labels
    assert_close(ours, expected)
    assert_close(
        *(
            torch.autograd.grad(loss, model.emission.offsets, retain_graph=True)
            for loss in (ours, expected)
        )
    )
    assert_close(3 * LikelihoodLoss()(model, *batch), -(emitted + moved)[wrong == 0].logsumexp(0))


@pytest.mark.parametrize("processes", [1, 3, 40])
def test_processes_share_every_window_exactly_once(recognizer, wearers, processes):
    corpus = corpus_of(recognizer, wearers)
    seen = []
    for rank in range(processes):
        batches = PieceBatches(corpus, 40, 100, seed=1)
        batches.position = lambda rank=rank: (rank, processes, 0)
        own = list(batches)
        assert len(own) == len(batches) == 5
        assert max(lengths.max() for _, _, lengths in own) <= 40
        seen += [x[labels >= 0][:, 0] for x, labels, _ in own]
    assert sorted(torch.cat(seen).tolist()) == sorted(
        np.concatenate([w.features[:, 0] for w in corpus]).tolist()
    )


@pytest.mark.parametrize("model", presets("model"))
def test_every_model_learns_saves_and_loads(model, wearers, tmp_path):
    brief = {"features": {"copies": 1}, "refit": False} | BRIEF_ENCODER.get(model, {})
    trained = Recognizer.fit(wearers, model, **brief)
    stranger = wearer(9)
    assert error(trained, stranger) < (15 if model == "tree" else 8)
    trained.save(tmp_path / "model")
    assert (
        Recognizer.load(tmp_path / "model")
        .predict(stranger, unknown=True)
        .equals(trained.predict(stranger, unknown=True))
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"topology": "left_to_right", "states": {"Walk": 3, "run": 2}, "bigram": True},
        {"states": [1, 2, 1, 2], "emission": {"_target_": "harhmm.emissions.GaussianMixture"}},
        {"projection": {"method": "pca"}, "emission": {"covariance": "full", "shrinkage": 0.9}},
        {
            "mmie": {
                "parameters": ["emission", "projection", "transitions"],
                "learning_rate": 1e-4,
            },
            "refit": False,
        },
        {"trainer": {"precision": "bf16-mixed", "gradient_clip_val": 1.0, "max_epochs": 2}},
        {"features": {"window_s": 2, "rate_hz": 25}, "em": {"unlabelled_weight": 1}},
    ],
    ids=str,
)
def test_options_train_on_partly_labelled_data(changes, wearers):
    sparse = [replace(r, labels=np.where(r.times % 10 < 7, r.labels, -1)) for r in wearers]
    brief = {
        "features": {"copies": 0},
        "network": {"hidden": 16, "epochs": 2, "most_steps": 20},
    }
    brief["mmie"] = {"epochs": 2}
    assert error(Recognizer.fit(sparse, **merged(brief, changes)), wearer(9)) < 10


def test_baum_welch_climbs_and_mmie_descends(recognizer, wearers):
    from harhmm.recipes import train
    from harhmm.training._runner import Runner

    recipe = recognizer._pipeline.recipe
    recipe = replace(
        recipe,
        validation=0,
        em=replace(recipe.em, epochs=4),
        mmie=replace(recipe.mmie, epochs=5, emission_scale=0.0002),
    )
    history = train(corpus_of(recognizer, wearers), recipe, 0, Runner()).stages
    for stage in ("em", "mmie"):
        losses = [row["loss"] for row in history[stage]]
        assert np.diff(losses).max() < 1e-3
        assert losses[-1] < losses[0]


def test_early_stopping_keeps_the_best_epoch(wearers):
    mmie = {"learning_rate": 30.0, "patience": 2}
    ruinous = Recognizer.fit(wearers, "hmm_paper", mmie=mmie, refit=False)
    untouched = Recognizer.fit(wearers, "hmm_mle", refit=False)
    assert_close(ruinous.model.emission.offsets, untouched.model.emission.offsets)


def test_calibration_makes_confidence_honest():
    generator = torch.Generator().manual_seed(0)
    logits = 6 * torch.rand(20_000, generator=generator)
    right = torch.rand(20_000, generator=generator) < (0.5 * logits - 0.3).sigmoid()
    assert calibrate(logits.sigmoid(), right).tolist() == pytest.approx([0.5, -0.3], abs=0.06)


class Convolution(nn.Module):
    def __init__(self, n_states, n_features, channels=6):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Unflatten(1, (channels, -1)), nn.Conv1d(channels, 12, 9, 4), nn.ReLU(),
            nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(12, n_states),
        )  # fmt: skip

    def forward(self, windows):
        return self.layers(windows)


def test_a_users_network_trains_with_the_transitions_and_loads(wearers, tmp_path):
    trained = Recognizer.fit(
        wearers,
        "hmm_neural",
        features="raw",
        emission=Convolution,
        validation=0,
        batch_windows=128,
        mmie={"learning_rate": 0.02},
    )
    assert error(trained, wearer(9)) < 10
    assert trained.model.graph.switch_logits.sigmoid().item() != pytest.approx(0.05, abs=0.005)
    trained.save(tmp_path / "model")
    with pytest.raises(InputError, match="needs the emission class Convolution"):
        Recognizer.load(tmp_path / "model")
    assert (
        Recognizer.load(tmp_path / "model", [Convolution])
        .predict(wearer(9))
        .equals(trained.predict(wearer(9)))
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state": 3}, "unknown key of model 'state'; choose from emission"),
        ({"states": [1, 2]}, "a number for each of: lie, run, sit, walk"),
        ({"mmie": {"boost": "much"}}, "model.mmie.boost"),
        ({"emission": {"covarianz": "full"}}, "choose from covariance"),
        ({"trainer": {"accelerator": "abacus"}}, "trainer: "),
    ],
)
def test_bad_settings(changes, message, wearers):
    with pytest.raises(InputError, match=message):
        Recognizer.fit(wearers[:2], **changes)


def test_training_needs_labels(wearers):
    with pytest.raises(InputError, match="two activities or more"):
        Recognizer.fit(replace(wearers[0], labels=None))
