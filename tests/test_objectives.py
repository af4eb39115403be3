"""The losses, the prior and what a LightningModule makes of them, against their formulas."""

import copy
from functools import partial

import lightning as L
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from harhmm import HMM
from harhmm.emissions import Gaussian
from harhmm.objectives import CrossEntropyLoss, LikelihoodLoss, MAPPrior, MMIELoss
from harhmm.training import BaumWelchModule, HMMModule, quiet
from harhmm.transitions import ActivityGraph


def batch(seed=0, lengths=(12, 7, 3)):
    """Some steps have no label, and the padding has labels that must not count."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(-1, 3, (len(lengths), max(lengths)), generator=generator)
    x = torch.randn(*labels.shape, 2, generator=generator).double() + labels[..., None]
    return x, labels, torch.tensor(lengths)


def counted(labels, lengths):
    return (labels >= 0) & (torch.arange(labels.shape[1]) < lengths[:, None])


@pytest.fixture
def hmm():
    torch.manual_seed(0)
    model = HMM(4, Gaussian(4, 2, "full"), transitions=ActivityGraph([2, 1, 1])).double()
    model.emission.covariances = torch.tensor([[2.0, 0.6], [0.6, 0.5]]).expand(4, 2, 2)
    return model


@pytest.mark.parametrize("smoothing", [0.0, 0.2])
def test_the_cross_entropy_is_the_mean_over_the_labelled_steps(hmm, smoothing):
    x, labels, lengths = batch()
    known = counted(labels, lengths)
    by_activity = (hmm.emission(x[known]).softmax(1) @ hmm.transitions.membership()).log()
    targets = (1 - smoothing) * torch.eye(3).double()[labels[known]] + smoothing / 3
    expected = -(targets * by_activity).sum(1).mean()
    assert_close(CrossEntropyLoss(smoothing)(hmm, x, labels, lengths), expected)


def test_without_labels_the_likelihood_is_the_mean_over_all_steps(hmm):
    x, labels, lengths = batch()
    for unknown in (None, torch.full_like(labels, -1)):
        assert_close(LikelihoodLoss()(hmm, x, unknown, lengths), -hmm(x, lengths).sum() / 22)


def test_noise_has_its_deviation_in_training_mode_alone():
    torch.manual_seed(0)
    seen, hmm = [], HMM(2, nn.Linear(1, 2))
    hmm.emission.register_forward_hook(lambda _, inputs, __: seen.append(inputs[0]))
    for mode, deviation in ((True, 3.0), (False, 0.0)):
        MMIELoss(noise=3.0).train(mode)(hmm, torch.ones(1, 4000, 1), torch.zeros(1, 4000))
        assert (seen[-1] - 1).square().mean().sqrt() == pytest.approx(deviation, rel=0.05)


def moved(hmm):
    """Move every parameter; return the changes of the means, and the others' squared distance."""
    before = copy.deepcopy(hmm)
    for parameter in hmm.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    others = [
        (new - old).square().sum()
        for (name, new), old in zip(hmm.named_parameters(), before.parameters(), strict=True)
        if name != "emission.offsets" and new.requires_grad
    ]
    return (hmm.emission.means - before.emission.means).detach(), sum(others).detach()


def test_the_prior_is_mahalanobis_for_means_and_stiffer_for_the_rest(hmm):
    precision = hmm.emission.covariances[0].detach().inverse()
    hmm.transitions.inner_logits.requires_grad_(False)
    prior, isotropic = MAPPrior(hmm, 3.0), MAPPrior(hmm, 3.0, isotropic=True)
    changes, others = moved(hmm)
    assert_close(prior(hmm), 1.5 * ((changes @ precision * changes).sum() + 100 * others))
    assert_close(isotropic(hmm), 1.5 * (changes.square().sum() + others))


def test_a_shared_shift_is_the_one_that_costs_least(hmm):
    precision = hmm.emission.covariances[0].detach().inverse()
    hmm.requires_grad_(False).emission.offsets.requires_grad_()
    prior, changes = MAPPrior(hmm, 3.0, shift_weight=5.0), torch.randn(4, 2).double() + 1
    hmm.emission.means = hmm.emission.means + changes

    def cost(shift):
        rest = changes - shift
        return 1.5 * (rest @ precision * rest).sum() + 2.5 * shift @ precision @ shift

    origin = torch.zeros(2).double()
    best = -torch.linalg.solve(torch.func.hessian(cost)(origin), torch.func.grad(cost)(origin))
    assert_close(prior(hmm), cost(best))


def run(verb, module, batches, **options):
    bare = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    with quiet():
        trainer = L.Trainer(**dict.fromkeys(bare, False), max_epochs=1, **options)
        result = getattr(trainer, verb)(module, DataLoader(batches, batch_size=None))
    return result if verb == "predict" else trainer.callback_metrics


BATCHES = [batch(1), batch(2, lengths=(30, 25))]
COUNTS = [int(counted(*own[1:]).sum()) for own in BATCHES]


def test_an_epoch_descends_the_mean_loss_plus_one_prior(hmm):
    """Its two batches differ in size, and their gradients are added up before the step."""
    loss, prior = MMIELoss(0.5, boost=1.0), MAPPrior(hmm, 2.0)
    moved(hmm)
    total = sum(count * loss(hmm, *own) for count, own in zip(COUNTS, BATCHES, strict=True))
    (gradient,) = torch.autograd.grad((total + prior(hmm)) / sum(COUNTS), hmm.emission.offsets)
    expected, sgd = hmm.emission.offsets - 0.1 * gradient, partial(torch.optim.SGD, lr=0.1)
    module = HMMModule(hmm, loss, prior, optimizer=sgd, n_labelled=sum(COUNTS))
    metrics = run("fit", module, BATCHES, accumulate_grad_batches=2)
    assert_close(hmm.emission.offsets, expected)
    assert metrics["train_loss"] == pytest.approx(total.item() / sum(COUNTS), rel=1e-5)


def test_validation_and_prediction_decode_at_the_objectives_scale(hmm):
    loss, wrong, missed = MMIELoss(0.2), 0, 0
    module = HMMModule(hmm, loss)
    predicted = run("predict", module, BATCHES)
    for (x, labels, lengths), ours in zip(BATCHES, predicted, strict=True):
        answers, posteriors = hmm.trellis(x, lengths).scaled(0.2).decode()
        assert_close(ours, (answers, posteriors))
        known = counted(labels, lengths)
        wrong += (answers != labels)[known].sum()
        missed += (1 - posteriors[known].gather(1, labels[known][:, None])).sum()
    total = sum(count * loss(hmm, *own) for count, own in zip(COUNTS, BATCHES, strict=True))
    expected = {"validation_loss": total, "validation_error": 100 * wrong}
    metrics = run("validate", module, BATCHES)
    for name, value in (expected | {"expected_error": 100 * missed}).items():
        assert metrics[name] == pytest.approx(value.item() / sum(COUNTS), rel=1e-5), name


@pytest.mark.parametrize(("use_labels", "weight"), [(True, 0.3), (False, 1.0)])
def test_baum_welch_passes_its_options_to_the_e_step(hmm, use_labels, weight):
    (x, labels, lengths), plain = BATCHES[1], copy.deepcopy(hmm)
    statistics = plain.e_step(x, lengths, labels if use_labels else None, unlabelled_weight=weight)
    plain.m_step(statistics)
    metrics = run("fit", BaumWelchModule(hmm, use_labels, weight), BATCHES[1:])
    assert_close(hmm.state_dict(), plain.state_dict())
    assert metrics["train_loss"] == pytest.approx(
        -statistics["log_likelihood"].item() / 55, rel=1e-5
    )


def test_the_former_names_of_the_hooks_and_of_logging_still_work(hmm, tmp_path):
    class Former(HMMModule):
        logs_itself = False

        def training_step(self, batch, batch_index=0):
            return super().training_step(batch, batch_index=batch_index)

    logger = L.pytorch.loggers.CSVLogger(tmp_path)
    with quiet():
        trainer = L.Trainer(max_epochs=1, logger=logger, enable_checkpointing=False)
        trainer.fit(Former(hmm), DataLoader(BATCHES, batch_size=None))
    assert "train_loss" in trainer.callback_metrics
    assert not list(tmp_path.rglob("metrics.csv"))
