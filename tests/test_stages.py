"""Each setting of a recipe arrives where it belongs, with the value that the manual gives."""

import copy
from dataclasses import replace

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from synthetic import corpus_of, tiny
from test_batches import numbered
from torch.testing import assert_close

from harhmm import HMM, Recognizer
from harhmm.emissions import Gaussian
from harhmm.models import class_weights_of
from harhmm.recipes import Recipe, initialize
from harhmm.recipes._initialization import fit_durations
from harhmm.recipes._weighting import Factors, _ValidationScorer, initial_factors
from harhmm.training import BatchesDataModule, Fit, HMMModule, PieceBatches, Runner
from harhmm.transitions import ActivityGraph


class Fits(L.Callback):
    """Keeps each fit's module, and its learning rate and the size of its batch at each step."""

    def __init__(self):
        self.modules, self.rates, self.shapes = [], [], []

    def on_train_start(self, trainer, module):
        self.modules.append(module)
        self.rates.append([])

    def on_train_batch_start(self, trainer, module, batch, _):
        self.rates[-1].append(trainer.optimizers[0].param_groups[0]["lr"])
        self.shapes.append(batch[1].shape)


@pytest.fixture(scope="module")
def watched(wearers):
    fits, network = Fits(), {"weight": 2.0, "boost": 1.5, "cross_entropy": 0.3, "mmie_boost": 0.4}
    network |= {"learning_rate": 0.02, "mmie_learning_rate": 1e-5, "most_steps": 30, "epochs": 2}
    mmie = {"epochs": 1, "emission_scale": 0.3, "boost": 0.7, "pull": 0.05, "learning_rate": 0.04}
    options = {"validation": 0.2, "refit": False, "tune": False, "emission_scale": 0.6}
    trainer = {"callbacks": [fits], "max_epochs": 2}
    return tiny(wearers, mmie=mmie, network=network, trainer=trainer, **options), fits


def test_the_keys_of_each_stage_reach_its_module(watched):
    em, mmie, network, joint = watched[1].modules
    assert (em.use_labels, em.unlabelled_weight) == (True, 0)
    assert [module.scale for module in (em, mmie, network, joint)] == [0.6, 0.6, 1, 1]
    losses = [module.objective for module in (mmie, network, joint)]
    assert [loss.scale for loss in losses] == [0.3, 1, 1]
    assert [loss.boost for loss in losses] == [0.7, 1.5, 0.4 * 2.0]
    assert [loss.noise for loss in losses] == [2, 0, 0]
    assert [loss.cross_entropy for loss in losses] == [0, 0.3, 0]
    assert mmie.n_labelled == 4 * 30
    assert mmie.prior.weight == pytest.approx(0.05 * 4 * 30)
    assert mmie.prior.isotropic
    assert watched[0].hmm.emission.log_weights.exp().tolist() == pytest.approx([0.6, 2.0])


def test_the_network_runs_one_cycle_under_the_models_transitions(watched):
    _, mmie, network, joint = watched[1].rates
    assert (mmie, set(joint)) == ([0.04], {1e-5})
    assert (len(network), np.argmax(network)) == (30, 2)
    assert max(network) == pytest.approx(0.02)
    assert network[-1] < 1e-5
    assert watched[1].shapes.count((32, 8)) == 30
    expected = torch.tensor(watched[0].transition.to_numpy())
    assert_close(watched[1].modules[2].hmm.transition, expected)


def test_a_stage_stops_when_its_patience_is_over_and_keeps_the_best_epoch():
    scripted, kept = [5, 6, 3, 4, 3, 9, 1, 1], []

    class Scripted(HMMModule):
        def validation_step(self, batch, index):
            self.log("expected_error", float(scripted[len(kept)]), batch_size=1)
            kept.append(self.hmm.emission.offsets.detach().clone())

    hmm, batches = HMM(2, Gaussian(2, 1)), PieceBatches([numbered([0, 1] * 4)], 8, 8)
    fit = Fit(Scripted(hmm), BatchesDataModule(batches, batches), hmm, 7, True, patience=3)
    outcome = Runner().fit(fit, "scripted", seed=0)
    assert [row["epoch"] for row in outcome["history"]] == [0, 1, 2, 3, 4, 5]
    assert outcome["epochs"] == 2
    assert_close(hmm.emission.offsets.data, kept[2], rtol=0, atol=0)


def test_states_and_balanced_weights_follow_the_number_of_windows():
    corpus = [numbered([0] * 90 + [1] * 30)]
    options = {"emission": {"_target_": Gaussian}, "states": 4, "windows_per_state": 14}
    hmm = initialize(corpus, Recipe(**options, class_weights="balanced"), 0)
    assert hmm.transitions.states == [4, 2]
    assert class_weights_of(hmm).tolist() == pytest.approx([60 / 90, 60 / 30])
    assert initialize(corpus, Recipe(**options, reference_hop_s=2.0), 0).transitions.states == [
        3,
        1,
    ]
    assert initialize(corpus, Recipe(**options, reference_hop_s=0.5), 0).transitions.states == [
        4,
        2,
    ]


def test_durations_have_the_mean_length_of_the_bouts_and_half_of_the_shortest():
    corpus = [numbered(np.repeat([0, 1, 0, 1, 0], [8, 2, 8, 4, 20]))]
    durations = fit_durations(ActivityGraph([1, 1]), corpus, 2)
    assert durations.mean_lengths.tolist() == pytest.approx([12, 3], rel=1e-4)
    assert durations.lengths.least.tolist() == [4, 1]


@pytest.mark.parametrize(("length", "factor"), [(2, 2.0), (34, 0.125), (100, 0.1)])
def test_longer_bouts_start_with_less_weight(length, factor):
    windows = numbered(np.repeat([0, 1], length))
    copy = replace(numbered([0, 1] * 9), origins=np.zeros(18))
    assert initial_factors([windows, copy])[:3] == pytest.approx(Factors(factor, factor)[:3])
    assert initial_factors([windows])[:3] == pytest.approx(Factors(max(factor, 1), factor / 2)[:3])


def test_without_validation_the_starting_weights_stand(wearers):
    trained = tiny(wearers[:2], "hmm_conv", features={"bank": "basic", "copies": 1})
    bouts = [len(np.unique(w.runs)) for w in corpus_of(trained, wearers[:2])]
    factor = (8.5 * sum(bouts) / (2 * 92)) ** 1.5
    weights = trained.hmm.emission.log_weights.exp().tolist()
    assert weights == pytest.approx([0.1 * factor, 1.4 * factor, factor], rel=1e-4)


def test_the_seed_and_the_epoch_decide_what_a_module_draws():
    def drawn(seed):
        numbers, hmm = [], HMM(2, Gaussian(2, 1))
        note = LambdaCallback(on_train_batch_start=lambda *_: numbers.append(torch.rand(1).item()))
        data = BatchesDataModule(PieceBatches([numbered([0, 1] * 4)], 8, 8))
        Runner({"callbacks": [note]}).fit(Fit(HMMModule(hmm), data, hmm, 2), "drawing", seed)
        return numbers

    assert drawn(0) == drawn(0)
    assert len({*drawn(0), *drawn(1)}) == 4


def test_factors_multiply_the_weights_and_the_odds_of_a_switch(watched):
    before, after = watched[0].hmm, copy.deepcopy(watched[0].hmm)
    Factors(emission=0.5, network=4, switch=3).apply_to(after)
    assert after.emission.weights.tolist() == pytest.approx((0.3, 8.0))
    assert_close(after.transitions.switch_logits.exp(), 3 * before.transitions.switch_logits.exp())


@pytest.mark.parametrize("factors", [Factors(0.01, 0.02, 1 / 16), Factors(0.001, 0.1, None)])
def test_validation_scores_the_model_that_the_factors_give(watched, wearers, factors):
    hmm, (windows,) = watched[0].hmm, corpus_of(watched[0], wearers[:1])
    windows = windows.only(np.arange(len(windows)) > 4)
    factors.apply_to(weighted := copy.deepcopy(hmm))
    posteriors = weighted.classify(windows.features)[1][5:]
    wrong = np.mean(posteriors.argmax(1) != windows.labels[5:])
    brier = np.square(posteriors - np.eye(4)[windows.labels[5:]]).sum(1).mean()
    with torch.no_grad():
        errors = _ValidationScorer(hmm, [windows]).errors(factors)
    assert errors == pytest.approx((wrong, (wrong + brier / 2) / 2), abs=1e-5)


def test_the_second_pass_trains_on_everyone_and_the_first_does_not(wearers):
    options = {"features": "basic", "states": 1, "validation_subjects": [2]}
    twice, once = (Recognizer.fit(wearers, "lda", refit=r, **options) for r in (True, False))
    for model, data in ((twice, wearers), (once, [wearers[0], *wearers[2:]])):
        plain = Recognizer.fit(data, "lda", features="basic", validation=0)
        assert_close(model.hmm.state_dict(), plain.hmm.state_dict(), rtol=0, atol=0)
