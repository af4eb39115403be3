"""The members of a model have names, and a user's member or stage is treated like ours."""

import ast
import copy
import io
import math
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import public_stages
import pytest
import torch
from synthetic import corpus_of, tiny, wearer
from torch import nn
from torch.testing import assert_close

import harhmm
from harhmm import HMM, InputError, Recognizer, emissions, transitions
from harhmm.emissions import Bias, Gaussian, Perceptron, WeightedSum
from harhmm.recipes import BaumWelchStage, GradientStage, NetworkStage, _weighting

NEW = wearer(8, quirk=0.15, runs=4)


@pytest.fixture(scope="module")
def fused(wearers):
    return tiny(wearers[:2], class_weights={"sit": 2})


def with_linear_member(recognizer):
    """Add a member that is sure of the first state, so that its loss would show in each answer."""
    recognizer, hmm = (twin := copy.deepcopy(recognizer)), twin.hmm
    linear = nn.Linear(recognizer.features(NEW).features.shape[1], hmm.n_states)
    linear.weight.data.zero_()
    linear.bias.data = 1e4 * torch.eye(hmm.n_states)[0]
    hmm.emission.add("mine", linear, 2.0)
    return recognizer


def test_members_are_added_replaced_and_deleted_with_their_weights():
    x, gaussian, first, second = torch.randn(9, 4), Gaussian(3, 4), nn.Linear(4, 3), nn.Linear(4, 3)
    fusion = WeightedSum([gaussian], [0.5])
    fusion.add("last", first, 2.0)
    fusion.add("between", Bias([1, 2, 3]), 3.0, index=1)
    fusion["last"] = second
    assert fusion.names == ["emission", "between", "last"]
    assert_close(fusion(x), 0.5 * gaussian(x) + 3 * torch.tensor([1, 2, 3]).log() + 2 * second(x))
    del fusion["between"]
    fusion.set_weight("emission", 0.25)
    assert_close(fusion(x), 0.25 * gaussian(x) + 2 * second(x))
    assert_close(fusion.select(["last"])(x), 2 * second(x))
    assert "members.1.weight" in fusion.state_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fusion: fusion["network"], "unknown member 'network'; choose from emission"),
        (lambda fusion: fusion.add("emission", nn.Linear(4, 3)), "already"),
        (lambda fusion: fusion.add("x", Gaussian(2, 4)), "2 states, not 3"),
        (lambda fusion: fusion.add("x", nn.Linear(4, 3), 0.0), "above 0"),
        (lambda fusion: fusion.add("x", len), "torch module"),
        (lambda fusion: fusion.__delitem__("emission"), "at least one"),
        (lambda fusion: WeightedSum([nn.Identity(), nn.Identity()], names="aa"), "of its own"),
    ],
)
def test_a_refused_change_leaves_the_sum_as_it_was(change, message):
    fusion = WeightedSum([Gaussian(3, 4)])
    with pytest.raises(InputError, match=message):
        change(fusion)
    assert fusion.names == ["emission"]
    assert len(fusion.members) == len(fusion.weights) == 1


def test_a_member_keeps_its_name_in_another_sum_and_in_a_file(fused, tmp_path):
    members = copy.deepcopy(fused.hmm.emission.members)
    assert WeightedSum([Bias([1] * 4), *members]).names == ["0", "emission", "network", "bias"]
    hmm = HMM(3, WeightedSum([Gaussian(3, 4), Bias([1, 2, 3])]))
    hmm.emission.add("second opinion", Perceptron(3, 4), 0.3, index=1)
    hmm.save(tmp_path / "hmm")
    loaded = HMM.load(tmp_path / "hmm").emission
    assert loaded.names == ["emission", "second opinion", "1"]
    assert loaded.weight_of("second opinion") == pytest.approx(0.3)


@pytest.mark.parametrize("method", ["map", "unsupervised", "online", "community", "self_training"])
def test_an_added_member_is_adapted_and_saved_with_the_others(fused, wearers, method, tmp_path):
    general = with_linear_member(fused)
    general.adapt(NEW, method, community=wearers[:1]).save(tmp_path / "model")
    like = copy.deepcopy(general.hmm.emission["mine"])
    adapted = Recognizer.load(tmp_path / "model", classes=[like])
    assert adapted.hmm.emission.names == ["emission", "network", "bias", "mine"]
    network = adapted.hmm.emission["network"]
    network = network.member if method == "map" else network
    assert_close(network.state_dict(), fused.hmm.emission["network"].state_dict())
    # MAP adapts the added member too, and so mends its wrong answers.
    expected = set(NEW.activities) if method == "map" else {"lie"}
    assert set(adapted.predict(NEW)["activity"]) == expected
    ratios = [
        adapted.hmm.emission.weight_of(name) / general.hmm.emission.weight_of(name)
        for name in ("network", "mine")
    ]
    assert ratios[0] == pytest.approx(ratios[1])


@pytest.mark.parametrize("adapt", [False, True])
def test_an_added_member_is_streamed(fused, adapt):
    stream = with_linear_member(fused).stream(adapt=adapt)
    assert set(pd.concat([stream.push(NEW), stream.flush()])["activity"]) == {"lie"}
    assert "mine" in stream.adapted().hmm.emission


def test_a_member_that_reads_sequences_is_named_by_the_stream(fused):
    class Sums(nn.Module):
        def forward(self, x):
            return x[..., :4].cumsum(-2)

    recognizer = copy.deepcopy(fused)
    recognizer.hmm.emission.add("sums", Sums())
    with pytest.raises(InputError, match="the member 'sums' reads whole sequences"):
        recognizer.stream()


def test_a_members_name_is_a_group_of_parameters_in_adaptation(fused):
    general = with_linear_member(fused)
    adapted = general.adapt(NEW, parameters=["mine"], solver="gradient", epochs=2).hmm
    before = general.hmm.state_dict()
    changed = {k for k, v in adapted.state_dict().items() if k in before and not v.equal(before[k])}
    assert changed == {"emission.members.3.weight", "emission.members.3.bias"}
    with pytest.raises(InputError, match=r"group in adapt\.parameters 'yours'.*network, mine"):
        general.adapt(NEW, parameters=["yours"])


def test_the_stages_of_the_next_tests_use_public_names_alone():
    for node in ast.walk(ast.parse(Path(public_stages.__file__).read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("harhmm"):
            public = getattr(harhmm, node.module.partition(".")[2]).__all__
            assert {alias.name for alias in node.names} <= set(public)
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))


def test_a_network_stage_from_public_names_trains_the_same_model_as_ours(wearers):
    def trained(stage):
        joint = GradientStage("joint", 1, ["network"])
        options = {"validation": 0.3, "trainer": {"max_epochs": 2}, "network": {"hidden": 256}}
        stages = [BaumWelchStage(epochs=1), stage, joint]
        return Recognizer.fit(wearers[:3], features="basic", stages=stages, **options).hmm

    theirs = trained(public_stages.Network("network", 2, ["network"]))
    ours = trained(NetworkStage(epochs=2, hidden=8, most_steps=12))
    assert_close(theirs.state_dict(), ours.state_dict(), rtol=0, atol=0)


def test_a_stage_adds_trains_and_weighs_a_member_of_any_name(wearers, tmp_path, monkeypatch):
    def errors(_, factors):
        return _weighting._Errors(*[0.0 if factors.by_member().get("linear") == 4 else 9.0] * 2)

    monkeypatch.setattr(_weighting._ValidationScorer, "errors", errors)
    fit = partial(Recognizer.fit, wearers[:3], features={"bank": "basic", "copies": 0})
    stages = [BaumWelchStage(), public_stages.Linear("linear", 2, ["linear"])]
    trained = fit(stages=stages)
    members, alone = trained.hmm.emission, fit(stages=stages[:1]).hmm.emission
    assert members.names == ["emission", "linear"]
    assert members["linear"].emission.classifier.linear.weight.any()
    assert_close(members["emission"].state_dict(), alone["emission"].state_dict())
    start = _weighting.initial_factors(corpus_of(trained, wearers[:3])).network
    assert members.weight_of("linear") == pytest.approx(0.7 * start * 4, rel=1e-4)
    trained.save(tmp_path / "model")
    assert "the member 'linear'" in repr(Recognizer.load(tmp_path / "model"))
    with pytest.raises(InputError, match=r"model\.stages\.fine\.parameters 'lineal'.*linear"):
        fit(stages=[*stages, GradientStage("fine", 1, ["lineal"])])


PARTS = [
    *(kind(2, 2) for kind in (emissions.Poisson, emissions.Bernoulli, emissions.Categorical)),
    *(kind(2, 2, covariance="full") for kind in (Gaussian, emissions.GaussianMixture)),
    emissions.StudentT(2, 2),
    emissions.Autoregressive(2, 2),
    emissions.Distribution(2, 2, "Gamma"),
    emissions.Regression(2, 1, 1),
    *(kind(2) for kind in (transitions.Dense, transitions.Stationary)),
    transitions.InputDriven(2, 1),
]


@pytest.mark.parametrize("part", PARTS, ids=lambda part: type(part).__name__)
def test_each_estimate_unfreezes_its_own_parameters(part):
    groups = []
    for name in part.estimates():
        part.requires_grad_(False)
        getattr(part, name).requires_grad_(True)
        assert getattr(part, name).requires_grad
        groups.append({key for key, value in part.named_parameters() if value.requires_grad})
        getattr(part, name).requires_grad_(False)
        assert not any(value.requires_grad for value in part.parameters())
    assert sum(map(len, groups)) == len(set().union(*groups))


def test_unfrozen_means_are_all_that_a_fit_changes():
    hmm = HMM(2, Gaussian(2, 1)).requires_grad_(False)
    before = copy.deepcopy(hmm)
    hmm.emission.means.requires_grad_(True)
    hmm.fit(np.repeat([-3.0, 3.0], 20) + np.sin(range(40)))
    assert hmm.emission.means.abs().flatten().tolist() == pytest.approx([3, 3], abs=0.1)
    assert_close(hmm.emission.covariances, before.emission.covariances)
    assert_close(hmm.transition, before.transition)
    hmm.transition.requires_grad_(True)
    assert hmm.transition_logits.requires_grad
    assert not hmm.initial_logits.requires_grad
    with pytest.raises(InputError, match="fixed"):
        emissions.StudentT(2, 1, degrees_of_freedom=3).degrees_of_freedom.requires_grad_(True)


def test_an_estimate_is_a_plain_tensor():
    means, file = Gaussian(2, 1).requires_grad_(False).means, io.BytesIO()
    torch.save(means, file)
    file.seek(0)
    for twin in (nn.Parameter(means), torch.load(file), pickle.loads(pickle.dumps(means))):
        assert twin.equal(means)


class Declared(emissions.Emission, rebuildable=True):
    takes_rows = True

    def __init__(self, n_states, n_features, scale=1.0):
        super().__init__(n_states, n_features)
        self.scale, self.means = math.sqrt(scale), nn.Parameter(torch.zeros(n_states, n_features))
        self.calls = []
        self.set_fit_state("blank")

    def forward(self, rows):
        self.calls.append(rows.shape)
        return -(rows[:, None] - self.means).square().sum(2) / self.scale

    def statistics(self, features, posteriors):
        return {"sums": posteriors.T.float() @ features, "counts": posteriors.sum(0)[:, None]}

    def update(self, statistics):
        self.means.data.copy_(statistics["sums"] / statistics["counts"])


def test_a_users_emission_gets_what_it_declares():
    hmm, x = HMM(2, Declared(2, 1)), torch.tensor([0.0, 9.0]).repeat_interleave(20)
    hmm.score(x)
    assert hmm.emission.calls == [(40, 1)]
    hmm.emission.scale = 4.0
    assert hmm.emission.scale == 2.0
    # From two equal means, only multi-start EM can tell the states apart.
    assert sorted(hmm.fit(x).emission.means.flatten().tolist()) == pytest.approx([0, 9], abs=0.01)


def test_a_subclass_inherits_no_declaration_about_code_that_it_replaces():
    class Smoothed(Gaussian):
        def forward(self, x):
            return super().forward(x).cumsum(-2)

    assert not Smoothed.takes_rows
    assert not Smoothed.is_rebuildable
    hmm, x = HMM(2, Smoothed(2, 1)), torch.randn(2, 5, 1)
    assert_close(hmm.trellis(x).scores, hmm.emission(x))


def test_a_stage_that_adds_a_member_trains_that_one_by_default():
    assert public_stages.Linear("linear").parameters == ["linear"]
    assert GradientStage("linear").parameters == ["emission"]
