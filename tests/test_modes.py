"""What trains is in training mode, what is frozen is not, and cuDNN's rule is kept."""

import lightning as L
import pytest
import torch
from synthetic import tiny
from torch import nn
from torch.utils.data import DataLoader

from harhmm import HMM
from harhmm.emissions import Perceptron
from harhmm.objectives import MMIELoss
from harhmm.training import HMMModule, quiet

X, LABELS = torch.linspace(-2, 2, 120).view(2, 60, 1), torch.arange(120).view(2, 60) // 20 % 2


class Modes(L.Callback):
    """Notes for each fit by gradient whether a layer with parameters trains, and its mode."""

    def __init__(self):
        self.layers = set()

    def on_train_batch_start(self, trainer, module, *_):
        for layer in module.modules() if module.automatic_optimization else ():
            if list(layer.parameters(recurse=False)):
                trains = any(p.requires_grad for p in layer.parameters())
                self.layers.add((trains, layer.training))


class Normed(nn.Module):
    def __init__(self, n_channels):
        super().__init__()
        self.filters, self.norm = nn.Conv1d(n_channels, 4, 8, 8), nn.BatchNorm1d(4)

    def forward(self, samples, lengths):
        return self.norm(self.filters(samples.mT)).relu().mT, lengths // 8


@pytest.mark.parametrize("model", ["hmm_conv", "hmm_neural", "ahn"])
def test_every_layer_that_a_stage_trains_is_in_training_mode(model, wearers):
    """So Lightning's warning of modules in evaluation mode is about frozen ones alone."""
    modes = Modes()
    trained = tiny(wearers, model, trainer={"callbacks": [modes]})
    assert {awake for trains, awake in modes.layers if trains} == {True}
    assert not any(module.training for module in trained.hmm.modules())


def test_an_encoders_batch_norm_learns_in_its_stage_alone(wearers):
    hmm = tiny(wearers, "hmm_conv", encoder=Normed, encoder_training={"steps": 6}).hmm
    (norm,) = (module for module in hmm.modules() if isinstance(module, nn.BatchNorm1d))
    assert norm.num_batches_tracked == 6


def fit(hmm):
    bare = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with quiet():
        trainer = L.Trainer(max_epochs=1, enable_model_summary=False, **bare)
        trainer.fit(HMMModule(hmm, MMIELoss()), DataLoader([(X, LABELS)], batch_size=None))


def normed():
    return nn.Sequential(nn.Linear(1, 3), nn.BatchNorm1d(3), nn.Linear(3, 2), nn.BatchNorm1d(2))


def test_a_loaded_part_trains_under_a_users_trainer_but_for_what_is_frozen():
    network = normed().eval()
    network[1].requires_grad_(False)
    fit(HMM(2, network))
    assert [int(network[n].num_batches_tracked) for n in (1, 3)] == [0, 1]


def test_a_mode_that_the_user_has_set_within_a_part_stays():
    hmm, network = HMM(2, nn.Linear(1, 2)).eval(), normed()
    network[1].eval()
    hmm.emission = network
    fit(hmm)
    assert [int(network[n].num_batches_tracked) for n in (1, 3)] == [0, 1]


@pytest.mark.filterwarnings("ignore::harhmm.FitWarning")
def test_a_gradient_fit_has_dropout_and_leaves_the_mode_as_it_was():
    histories = []
    for dropout in (0.0, 0.9):
        torch.manual_seed(0)
        hmm = HMM(2, Perceptron(2, 1, 4, dropout)).eval()
        histories.append(hmm.fit(X, labels=LABELS, method="gradient", max_iter=2, tol=0).history)
        assert not any(module.training for module in hmm.modules())
    assert histories[0] != histories[1]


class StrictGRU(nn.GRU):
    """Keeps the rule of CUDA: cuDNN has no backward pass for evaluation mode."""

    def forward(self, x):
        out, last = super().forward(x)
        if out.requires_grad and not self.training and torch.backends.cudnn.enabled:
            out.register_hook(lambda _: pytest.fail("cuDNN would refuse this backward pass"))
        return out, last


class Recurrent(nn.Module):
    """Unit Gaussians whose means follow from the steps before."""

    def __init__(self):
        super().__init__()
        self.gru, self.out = StrictGRU(1, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, x):
        return -0.5 * (x - self.out(self.gru(nn.functional.pad(x, (0, 0, 1, -1)))[0])) ** 2


def through_a_frozen_layer(hmm):
    hmm.emission.requires_grad_(False)
    fit(hmm)


@pytest.mark.parametrize(
    "use",
    [
        lambda hmm: hmm.fit(X, max_iter=1, tol=0),
        lambda hmm: hmm.fit(X, method="gradient", max_iter=1, tol=0),
        lambda hmm: hmm(X).sum().backward(),
        fit,
        through_a_frozen_layer,
    ],
    ids=["em", "gradient", "backward", "lightning", "frozen"],
)
def test_a_gradient_passes_a_recurrent_layer_as_cudnn_allows(use):
    torch.manual_seed(0)
    hmm = HMM(2, Recurrent(), projection=nn.Linear(1, 1)).eval()
    before = nn.utils.parameters_to_vector(hmm.parameters())
    use(hmm)
    moved = not nn.utils.parameters_to_vector(hmm.parameters()).equal(before)
    assert moved or hmm.emission.gru.weight_hh_l0.grad.any()
    assert torch.backends.cudnn.enabled
