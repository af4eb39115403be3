"""The public parts together: networks, transitions, objectives, Lightning and transforms."""

import copy
from dataclasses import replace

import lightning as L
import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from synthetic import corpus_of, error, wearer
from torch import nn
from torch.testing import assert_close

from harhmm import HMM, InputError, Recognizer, emissions, recipes
from harhmm.emissions import Categorical, Gaussian, GaussianMixture, Perceptron
from harhmm.models import emission_of
from harhmm.objectives import LikelihoodLoss, MAPPrior, MMIELoss
from harhmm.training import BaumWelchModule, HMMModule
from harhmm.training._runner import Runner
from harhmm.transitions import ActivityGraph, InputDriven

pytestmark = pytest.mark.filterwarnings("ignore")
LENGTHS = torch.tensor([30, 17, 30, 4])
QUICK = {"features": "basic", "validation": 0}


def batch():
    torch.manual_seed(0)
    labels = (torch.arange(30) // 5 + torch.arange(4)[:, None]) % 3
    x = torch.randn(4, 30, 2) + 4 * torch.eye(3)[labels, :2]
    return (
        x.masked_fill((torch.arange(30) >= LENGTHS[:, None])[..., None], torch.nan),
        labels,
        LENGTHS,
    )


def train(module, data, held=None, **options):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = L.Trainer(**quiet | options)
    trainer.fit(
        module, *(torch.utils.data.DataLoader(b, batch_size=None) for b in (data, held) if b)
    )
    return trainer


class BothWays(nn.Module):
    def __init__(self, n_states=3, n_features=2):
        super().__init__()
        self.gru = nn.GRU(n_features, 8, batch_first=True, bidirectional=True)
        self.out = nn.Linear(16, n_states)

    def forward(self, x):
        return self.out(self.gru(x)[0])


class Pooled(nn.Linear):
    def forward(self, x, lengths):
        return super().forward(x + x.sum(1, keepdim=True) / lengths[:, None, None])


@pytest.mark.parametrize("make", [BothWays, lambda: Pooled(2, 3)])
def test_a_network_sees_each_sequence_by_itself(make):
    (x, _, lengths), network = batch(), make()
    hmm = HMM(3, network)  # uniform transitions, under which each step stands alone
    for row, length in enumerate(lengths):
        alone = network(x[row, None, :length], *[length[None]] * isinstance(network, Pooled))
        assert_close(hmm(x, lengths)[row], (alone.logsumexp(2) - torch.tensor(3.0).log()).sum())


def test_a_module_for_rows_gets_rows():
    (x, _, lengths), network = batch(), nn.Sequential(nn.Linear(2, 3), nn.LogSoftmax(1))
    assert_close(HMM(3, network)(x, lengths), -lengths * torch.tensor(3.0).log())


def test_the_verbs_run_without_dropout():
    (x, _, lengths), hmm = batch(), HMM(3, Perceptron(3, 2))
    assert torch.equal(hmm.predict_proba(x, lengths), hmm.predict_proba(x, lengths))
    assert hmm.emission.training


@pytest.mark.parametrize("name", ["Hydrocarbon", "Logistic", "Trees", "SupportVectors"])
def test_a_classifier_is_fitted_to_labels_or_refused(name):
    (x, labels, lengths), hmm = batch(), HMM(3, getattr(emissions, name)(3, 2))
    with pytest.raises(InputError, match=name):
        hmm.fit(x, lengths)
    states = hmm.fit(x, lengths, labels=labels).predict(x, lengths)
    assert (states == labels)[states >= 0].float().mean() > 0.9


def test_em_trains_a_network_and_keeps_what_is_frozen():
    x, labels, lengths = batch()
    trained = HMM(3, Perceptron(3, 2, 8)).fit(x, lengths, labels=labels, max_iter=2, tol=0)
    states = trained.predict(x, lengths)
    assert (states == labels)[states >= 0].float().mean() > 0.9
    assert (
        HMM(3, Perceptron(3, 2).requires_grad_(False))
        .fit(x, lengths, labels=labels)
        .transition[0, 0]
        > 0.7
    )
    hmm = HMM(3, Gaussian(3, 2))
    before = copy.deepcopy(hmm.state_dict())
    hmm.transition_logits.requires_grad_(False), hmm.emission.offsets.requires_grad_(False)
    after = hmm.fit(x, lengths, max_iter=3).state_dict()
    moved = {name for name in before if not torch.equal(before[name], after[name])}
    assert moved == {"initial_logits", "emission.log_scales"}


def test_forbidden_moves_survive_weight_decay_and_a_state_dict():
    hmm = HMM(2, Categorical(2, 2))
    hmm.transition = hmm.emission.probabilities = [[0.9, 0.1], [0, 1]]
    optimizer = torch.optim.SGD(hmm.parameters(), 0.1, weight_decay=0.1)
    hmm(torch.tensor([0, 1, 1])).sum().backward()
    optimizer.step()
    state, other = hmm.state_dict(), HMM(2, "categorical")
    assert set(state) == {"initial_logits", "transition_logits", "emission.logits"}
    assert state["transition_logits"][1, 0] == -torch.inf
    other.load_state_dict(state)
    assert other.transition[1].tolist() == other.emission.probabilities[1].tolist() == [0, 1]
    assert all(parameter.isfinite().all() for parameter in other.parameters())


@pytest.mark.parametrize("options", [{}, {"method": "gradient", "learning_rate": 0.2}])
def test_inputs_drive_the_transitions(options):
    generator = torch.Generator().manual_seed(0)
    pushes = (torch.rand(6, 100, generator=generator) < 0.2).float()
    states = pushes.cumsum(1).long() % 2
    x = torch.stack([3 * states + torch.randn(6, 100, generator=generator), pushes], 2)
    hmm, lengths = HMM(2, transitions=InputDriven(2, 1)), [100, 100, 80, 9, 100, 55]
    hmm.fit(x, lengths, labels=states, **options)
    staying = hmm.transitions(torch.tensor([[0.0, 0], [0, 1]]))[0].exp().diagonal(dim1=1, dim2=2)
    assert staying[0].min() > 0.95 > 0.05 > staying[1].max()


@pytest.mark.parametrize(
    "make",
    [
        lambda: HMM(3, Gaussian(3, 2)),
        lambda: HMM(3, GaussianMixture(3, 2, covariance="full")),
        lambda: HMM(4, Pooled(2, 4), transitions=ActivityGraph([2, 1, 1])),
        lambda: HMM(3, nn.Linear(1, 3), transitions=InputDriven(3, 1)),
    ],
)
def test_a_model_compiles_exports_and_maps(make):
    (x, labels, lengths), hmm = batch(), make()
    torch.compiler.reset()
    compiled = torch.compile(lambda *a: MMIELoss()(hmm, *a), fullgraph=True, backend="eager")
    assert_close(compiled(x, labels, lengths), MMIELoss()(hmm, x, labels, lengths))
    exported = torch.export.export(hmm, (x, lengths.flip(0))).module()
    assert_close(exported(x, lengths), hmm(x, lengths))

    def one(parameters, x, length):
        return torch.func.functional_call(hmm, parameters, (x[None], length[None]))[0]

    parameters = dict(hmm.named_parameters())
    each = torch.func.vmap(torch.func.grad(one), (None, 0, 0))(parameters, x, lengths)
    second = torch.autograd.grad(hmm(x, lengths)[1], [*parameters.values()], materialize_grads=True)
    assert_close([own[1] for own in each.values()], list(second), atol=1e-4, rtol=1e-4)


def test_lightning_sees_the_metrics_and_stops_early():
    hmm, data = HMM(3, nn.Linear(2, 3)), batch()
    stop = EarlyStopping("validation_error", patience=3)
    module = HMMModule(hmm, MMIELoss(), learning_rate=0.2)
    trainer = train(module, [data], [data], max_epochs=99, callbacks=[stop])
    answers, figures = hmm.classify(data[0], LENGTHS)[0], trainer.callback_metrics
    wrong = (answers != data[1])[answers >= 0].float().mean()
    assert (trainer.current_epoch < 50, wrong < 0.1) == (True, True)
    assert_close(figures["validation_error"], 100 * wrong)
    assert_close(figures["validation_loss"], MMIELoss()(hmm, *data).detach())


def test_baum_welch_in_batches_is_the_fit_on_all():
    x, labels, lengths = batch()
    whole = HMM(3).fit(x, lengths, max_iter=0)
    parts = copy.deepcopy(whole)
    halves = [(x[at], None, lengths[at]) for at in (slice(2), slice(2, 4))]
    train(BaumWelchModule(parts), halves, [(x, labels, lengths)], max_epochs=3)
    assert_close(
        parts.state_dict(),
        whole.fit(x, lengths, max_iter=3, tol=0).state_dict(),
        atol=1e-4,
        rtol=1e-4,
    )


def test_the_prior_counts_steps_at_the_old_mean():
    (x, labels, lengths), hmm = batch(), HMM(3, Gaussian(3, 2))
    hmm.requires_grad_(False).emission.offsets.requires_grad_(True)
    inside = ~x.isnan().any(2)
    members = torch.eye(3)[labels[inside]].T
    expected = (20 * hmm.emission.means + members @ x[inside]) / (20 + members.sum(1, keepdim=True))
    module = HMMModule(
        hmm, LikelihoodLoss(), MAPPrior(hmm, 20.0), learning_rate=1.5, optimizer=torch.optim.SGD
    )
    train(module, [(x, labels, lengths)], max_epochs=15)
    assert_close(hmm.emission.means, expected, atol=1e-3, rtol=0)


def test_noise_and_pull_change_mmie_as_they_should(recognizer, wearers):
    def trained(**changes):
        recipe = replace(recognizer._pipeline.recipe, validation=0, sample_windows=100)
        mmie = replace(recipe.mmie, epochs=4 * bool(changes), emission_scale=0.001, **changes)
        result = recipes.train(
            corpus_of(recognizer, wearers[:2]), replace(recipe, mmie=mmie), 0, Runner()
        )
        return emission_of(result.hmm).offsets, result.stages.get("mmie", [{}])[0].get("loss")

    start = trained()[0]
    (free, plain), (held, _), (_, noisy) = (
        trained(**c) for c in ({"pull": 0.0}, {"pull": 1.0}, {"noise": 100.0})
    )
    assert (held - start).norm() < 0.5 * (free - start).norm()
    assert noisy > 1.5 * plain


def test_a_recurrent_recognizer_predicts_whole_stretches_and_does_not_stream(wearers, tmp_path):
    network = BothWays(4, 32)
    trained = Recognizer.fit(
        wearers, "hmm_neural", emission=network, mmie={"learning_rate": 0.05}, **QUICK
    )
    stranger = wearer(9)
    assert error(trained, stranger) < 15
    assert not torch.equal(trained.model.emission.out.weight, network.out.weight)
    answers = trained.predict(stranger, windows=True)
    assert (
        answers["confidence"].tolist() == trained.evaluate(stranger).windows["confidence"].tolist()
    )
    trained.save(tmp_path / "model")
    assert (
        Recognizer.load(tmp_path / "model", [BothWays(4, 32)])
        .predict(stranger, windows=True)
        .equals(answers)
    )
    with pytest.raises(InputError, match="BothWays reads whole sequences"):
        trained.stream()


def test_a_recipe_that_would_not_train_its_network_is_refused(wearers):
    with pytest.raises(InputError, match="Perceptron trains by gradient alone"):
        Recognizer.fit(wearers[:2], "hmm_mle", emission=Perceptron, **QUICK)


def test_callbacks_monitor_a_recipes_stages(wearers, tmp_path):
    stop = EarlyStopping("validation_error", patience=1, min_delta=100)
    keep = ModelCheckpoint(tmp_path, monitor="validation_loss")
    Recognizer.fit(wearers, "hmm_neural", features="basic", trainer={"callbacks": [stop, keep]})
    assert stop.stopped_epoch == 1
    assert [str(file) for file in tmp_path.iterdir()] == [keep.best_model_path]
    with pytest.raises(InputError, match="monitor one of train_loss"):
        Recognizer.fit(wearers, "hmm_mle", trainer={"callbacks": [EarlyStopping("val")]}, **QUICK)


def test_changed_features_keep_the_rest_of_the_preset():
    from harhmm.features import FeatureExtractor

    assert FeatureExtractor({"window_s": 2.0}).settings == replace(
        FeatureExtractor().settings, window_s=2.0
    )


def test_em_without_labels_moves_the_emission(wearers):
    wearers = [replace(r, labels=np.where(r.times % 30 < 20, r.labels, -1)) for r in wearers]
    start, moved = (
        Recognizer.fit(wearers, "hmm_mle", em={"use_labels": False, "epochs": n}, **QUICK)
        for n in (0, 1)
    )
    assert not torch.equal(start.model.emission.log_scales, moved.model.emission.log_scales)


def test_adaptation_keys_take_effect_or_are_refused(recognizer):
    def adapted(method="map", **changes):
        own = recognizer.adapt(wearer(8, quirk=0.2), method, **changes).model
        return torch.cat([parameter.flatten() for parameter in own.parameters()])

    for usual, change in (
        (
            {"parameters": ["covariances"], "epochs": 2, "learning_rate": 0.02},
            {"learning_rate": 0.5},
        ),
        ({"solver": "gradient", "epochs": 4}, {"shift_weight": 1.0}),
        ({"method": "unsupervised", "rounds": 0}, {"fraction": 0.3}),
        ({"method": "online"}, {"fraction": 0.3}),
    ):
        assert not torch.equal(adapted(**usual), adapted(**usual | change))
    with pytest.raises(InputError, match=r"adapt\.learning_rate has no effect.*solver=gradient"):
        adapted(learning_rate=1.0)


@pytest.mark.usefixtures("no_pictures")
def test_a_new_target_drops_old_options_and_edited_code_trains_anew(
    harhmm, folder, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    source = (
        "import torch\n\nclass Net(torch.nn.Linear):\n"
        "    def __init__(self, n_states, n_features):\n"
        "        super().__init__(n_features, n_states)\n"
    )
    arguments = (
        "train",
        "data=table",
        f"data.path={folder}",
        "model=hmm_neural",
        "features=basic",
        "protocol=all",
    )
    arguments += (
        "model.emission._target_=edited.Net",
        "model.validation=0",
        "model.mmie.epochs=1",
        f"out={tmp_path}",
    )
    resumed = []
    for text in (source, source, source + "        self.bias.data += 1\n"):
        (tmp_path / "edited.py").write_text(text)
        code, _, errors = harhmm(*arguments)
        assert code == 0, errors
        resumed.append("resumed" in errors)
    assert resumed == [False, True, False]
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert config["model"]["emission"] == {"_target_": "edited.Net"}
