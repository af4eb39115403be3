"""A recognizer is a plain HMM, and its recipe a list of plain Lightning fits."""

import json

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from synthetic import error, tiny, wearer
from torch.testing import assert_close

import harhmm
from harhmm import HMM, InputError, Recognizer, emissions, transitions
from harhmm._config.settings import presets
from harhmm.features import FeatureExtractor, Projection
from harhmm.recipes import BaumWelchStage, GradientStage

QUICK = {"features": "basic", "windows_per_state": 10}
STRANGER = wearer(9, quirk=0.4, noise=0.3)


class Witness(L.Callback):
    """Notes each fit's module, optimizer and validation runs."""

    def __init__(self):
        self.fits = []

    def on_train_start(self, trainer, module):
        self.fits.append({"module": type(module).__name__, "validations": 0})
        self.fits[-1] |= {"optimizer": trainer.optimizers[0], "hmm": module.hmm}

    def on_validation_end(self, trainer, module):
        if not trainer.sanity_checking:
            self.fits[-1]["validations"] += 1


def assert_plain_and_agreeing(recognizer, tmp_path):
    hmm, x = recognizer.hmm, torch.from_numpy(recognizer.features(STRANGER).features)
    assert type(hmm) is HMM
    exported = {getattr(home, name) for home in (emissions, transitions) for name in home.__all__}
    ours = {
        type(m)
        for m in hmm.modules()
        if isinstance(m, emissions.Emission | transitions.Transitions)
    }
    assert ours <= exported
    answers = np.array(recognizer.activities)[hmm.classify(x)[0]]
    assert answers.tolist() == recognizer.predict(STRANGER, windows=True)["activity"].tolist()
    hmm.save(tmp_path / "hmm")
    assert HMM.load(tmp_path / "hmm").score(x) == hmm.score(x)
    batch = x[None], torch.tensor([len(x) - 1])
    assert_close(
        torch.export.export(hmm, batch).module()(*batch), hmm(*batch), rtol=1e-4, atol=0.01
    )


@pytest.mark.parametrize("model", presets("model"))
def test_every_recognizer_is_a_plain_hmm_that_agrees_saves_and_exports(model, wearers, tmp_path):
    tiny(wearers[:2], model).save(tmp_path / "model")
    assert_plain_and_agreeing(Recognizer.load(tmp_path / "model"), tmp_path)


@pytest.fixture(scope="module")
def witnessed(wearers, tmp_path_factory):
    witness, folder = Witness(), tmp_path_factory.mktemp("checkpoints")
    trainer = {"callbacks": [witness, ModelCheckpoint(folder)], "max_epochs": 2}
    options = {"durations": 2, "class_weights": {"sit": 3}, "network": {"hidden": 16}}
    return Recognizer.fit(wearers, trainer=trainer, **QUICK, **options), witness.fits, folder


def test_so_is_an_adapted_one_with_every_member(witnessed, tmp_path):
    partial = wearer(8, runs=2, quirk=0.3)
    adapted = witnessed[0].adapt(partial)
    kinds = {type(module).__name__ for module in adapted.hmm.modules()}
    assert {"BackOff", "PerActivity", "Bias", "Durations"} <= kinds
    assert_plain_and_agreeing(adapted, tmp_path)


def test_the_model_is_a_view_of_the_hmm(witnessed, tmp_path):
    witnessed[0].save(tmp_path / "model")
    recognizer = Recognizer.load(tmp_path / "model")
    model, x = recognizer.model, torch.from_numpy(recognizer.features(STRANGER).features)
    assert_close(model.emission_scale * model(x), recognizer.hmm.trellis(x).scores)
    assert_close(torch.export.export(model, (x,)).module()(x), model(x), rtol=1e-4, atol=0.01)
    model.emission = emissions.Gaussian(model.emission.n_states, model.emission.n_features)
    assert recognizer.hmm.emission["emission"].emission is model.emission
    model.double()
    assert {parameter.dtype for parameter in recognizer.hmm.parameters()} == {torch.float64}


def test_each_stage_is_a_fit_with_lightnings_validation(witnessed):
    first_pass, second_pass = witnessed[1][:4], witnessed[1][4:]
    assert [fit["module"] for fit in first_pass] == ["BaumWelchModule", *["HMMModule"] * 3]
    assert all(type(fit["hmm"]) is HMM and fit["validations"] for fit in first_pass)
    assert [fit["validations"] for fit in second_pass] == [0] * len(second_pass)
    joint = first_pass[3]["hmm"]
    assert not any(isinstance(module, emissions.Bias) for module in joint.modules())


def test_a_users_checkpoints_open_as_recognizers(witnessed):
    files = sorted(witnessed[2].glob("*.ckpt"))
    assert len(files) == len(witnessed[1])
    for file in files:
        assert "loops" in torch.load(file, weights_only=True)
        assert error(Recognizer.load(file), wearer(9)) < 30
    with pytest.raises(InputError, match="finished model"):
        Recognizer.load(files[0]).predict(STRANGER, unknown=True)


def test_stages_from_a_users_file_train_what_they_name(harhmm, folder, tmp_path, no_pictures):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "mine.yaml").write_text("""
defaults: [hmm_mle, _self_]
refit: false
states: [2, 1, 1, 1]
stages:
  - {_target_: harhmm.recipes.BaumWelchStage, epochs: 1}
  - name: switching
    epochs: 2
    parameters: [transitions]
    objective: {_target_: harhmm.objectives.LikelihoodLoss}
    optimizer: {_target_: torch.optim.SGD, lr: 0.5}
    scheduler: {_target_: torch.optim.lr_scheduler.StepLR, step_size: 1, gamma: 0.5}
    prior: {_target_: harhmm.objectives.MAPPrior, weight: 0.1}
""")
    given = "model=mine", "data=table", f"data.path={folder}", "features=basic"
    code, _, errors = harhmm("train", "--config-dir", tmp_path, *given, f"out={tmp_path / 'run'}")
    assert code == 0, errors
    stages = json.loads((tmp_path / "run" / "training.json").read_text())["holdout"]["stages"]
    assert {name: len(rows) for name, rows in stages.items()} == {
        "validation_em": 1,
        "validation_switching": 2,
    }
    files = [tmp_path / "run" / "checkpoints" / f"{name}.ckpt" for name in stages]
    before, after = (Recognizer.load(file).hmm.state_dict() for file in files)
    moved = {name for name in before if not torch.equal(before[name], after[name])}
    assert moved == {"transitions.inner_logits", "transitions.switch_logits"}
    assert_close(Recognizer.load(tmp_path / "run").hmm.state_dict(), after, rtol=0, atol=0)
    assert torch.load(files[1])["optimizer_states"][0]["param_groups"][0]["lr"] == 0.125


def test_the_keys_compile_to_a_list_of_stages(wearers):
    objective = harhmm.objectives.MMIELoss(0.001, boost=0.5, noise=2.0)
    stages = [
        BaumWelchStage(),
        GradientStage("mmie", 2, ["means"], objective=objective, pull=0.001),
    ]
    by_list = Recognizer.fit(wearers, "hmm_mle", stages=stages, validation=0, **QUICK)
    mmie = {"epochs": 2, "emission_scale": 0.001}
    by_keys = Recognizer.fit(wearers, "hmm_paper", mmie=mmie, validation=0, **QUICK)
    assert_close(by_list.hmm.state_dict(), by_keys.hmm.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([{"epochs": 1}, {"epochs": 1}], "two stages are named 'gradient'"),
        ([{"epoks": 1}], "unknown key of model.stages.0 'epoks'"),
        ([{"parameters": ["network"]}], "no parameters in network"),
        ([{"optimizer": {"momentun": 1}}], "model.stages.gradient.optimizer 'momentun'"),
        (["mmie"], "must be a harhmm.recipes.Stage"),
    ],
)
def test_bad_stages(wearers, stages, message):
    with pytest.raises(InputError, match=message):
        Recognizer.fit(wearers[:2], "hmm_mle", stages=stages, **QUICK)


def test_a_fitted_extractor_is_used_as_it_is(wearers):
    extractor = FeatureExtractor("basic").fit([wearer(1, rate=25.0)])
    assert Recognizer.fit(wearers[:2], "lda", features=extractor).rate_hz == 25


def test_a_projection_saves_within_an_hmm(tmp_path):
    labels = torch.arange(90) % 3
    x = torch.randn(90, 6) + labels[:, None]
    hmm = HMM(3, projection=Projection(6, limit=2.0).fit(x, labels)).fit(x, labels=labels)
    hmm.save(tmp_path / "hmm")
    assert HMM.load(tmp_path / "hmm").score(x) == hmm.score(x)
