"""Encoders of raw samples, in an `HMM` and in a recognizer, and MMIE from the first step."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation
from synthetic import CHANNELS, wearer
from test_parts import train
from torch import nn
from torch.testing import assert_close

from harhmm import HMM, InputError, Recognizer
from harhmm.data import Recording
from harhmm.emissions import Gaussian, Logistic
from harhmm.encoders import ByWindow, ChunkedEncoder, Convolutional
from harhmm.objectives import CrossEntropyLoss, MMIELoss
from harhmm.training import HMMModule, RandomCrops, Stretches

QUICK = {
    "features": {"bank": "basic", "copies": 0},
    "encoder_training": {"steps": 60, "epochs": 1, "crops": 8},
    "network": {"hidden": 8, "most_steps": 7, "mmie_epochs": 0},
    "mmie": {"epochs": 0},
    "em": {"epochs": 1},
}
STRANGER = wearer(9)


def small(**options):
    torch.manual_seed(0)
    return Convolutional(CHANNELS, 50, width=8, layers=2, **options)


def samples():
    recordings = [wearer(number, runs=4, seconds=4.0) for number in (1, 2)]
    x, labels = (
        torch.tensor(np.stack(a))
        for a in zip(*((r.samples, r.labels) for r in recordings), strict=True)
    )
    return x, labels, torch.tensor([800, 602])


def test_padding_changes_nothing_and_without_axes_neither_does_a_rotation():
    (x, _, lengths), encoder = samples(), small(axes=False)
    steps, counts = encoder(x, lengths)
    assert counts.tolist() == [200, 151]
    assert_close(steps[1, :151], encoder(x[1:, :602])[0][0], atol=1e-4, rtol=0)
    turn = torch.tensor(Rotation.from_rotvec([1, 2, 0.5]).as_matrix()).float()
    turned = x @ torch.block_diag(turn, turn)
    assert_close(encoder(turned)[0], encoder(x)[0], atol=1e-3, rtol=0)
    assert (small()(turned)[0] - small()(x)[0]).abs().max() > 0.1


def test_an_hmm_trains_through_its_encoder_in_every_form_of_data(tmp_path):
    (x, labels, lengths), hmm = samples(), HMM(4, Logistic(4, 8), encoder=small())
    before = hmm.encoder.filters.weight.clone()
    module = HMMModule(hmm, MMIELoss(cross_entropy=0.1), learning_rate=0.02)
    trainer = train(module, [(x, labels, lengths)] * 40, [(x, labels, lengths)], max_epochs=1)
    assert trainer.callback_metrics["validation_error"] < 10
    assert not hmm.encoder.filters.weight.equal(before)
    assert_close(hmm(x, lengths=None, labels=labels), hmm(x, labels=labels[:, 2::4]))
    states, parts = hmm.predict(x, lengths), [x[0].numpy(), x[1, :602].numpy()]
    assert [part.tolist() for part in hmm.predict(parts)] == [
        states[0].tolist(),
        states[1, :151].tolist(),
    ]
    assert hmm.predict(np.concatenate(parts), lengths).tolist() == states[states >= 0].tolist()
    hmm.save(tmp_path / "hmm")
    assert HMM.load(tmp_path / "hmm").score(x, lengths) == hmm.score(x, lengths)


def test_fit_trains_an_encoder_by_gradient_or_wants_it_frozen():
    (x, labels, lengths), hmm = samples(), HMM(4, encoder=small(), n_init=1)
    with pytest.raises(InputError, match="EM cannot train an encoder"):
        hmm.fit(x, lengths)
    before = hmm.encoder.filters.weight.clone()
    hmm.fit(x, lengths, labels=labels, method="gradient", max_iter=2, tol=0, learning_rate=1e-4)
    assert not hmm.encoder.filters.weight.equal(before)
    assert (
        len(
            HMM(4, encoder=small().requires_grad_(False), n_init=1)
            .fit(x, max_iter=2, tol=0)
            .history
        )
        == 2
    )


def test_an_encoder_compiles_and_runs_in_bfloat16():
    (x, labels, lengths), hmm = samples(), HMM(4, Gaussian(4, 8), encoder=small())
    labels, loss = labels[:, 2::4], MMIELoss(cross_entropy=0.1)
    expected = loss(hmm, x, labels, lengths)
    torch.compiler.reset()
    compiled = torch.compile(lambda *a: loss(hmm, *a), fullgraph=True, backend="eager")
    assert_close(compiled(x, labels, lengths), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(loss(hmm, x, labels, lengths), expected, rtol=0.05, atol=0)


def test_the_share_of_cross_entropy():
    hmm, x, labels = HMM(3, nn.Linear(2, 3)), torch.randn(2, 9, 2), torch.randint(3, (2, 9))
    parts = [loss(hmm, x, labels) for loss in (MMIELoss(boost=1), CrossEntropyLoss(0.05))]
    assert_close(
        MMIELoss(boost=1, cross_entropy=0.25)(hmm, x, labels), 0.75 * parts[0] + 0.25 * parts[1]
    )


class Strided(nn.Module):
    """A user's encoder, whose convolution does not pad."""

    def __init__(self, n_channels):
        super().__init__()
        self.layer = nn.Conv1d(n_channels, 5, 23, stride=7)

    def forward(self, samples, lengths):
        return self.layer(samples.mT).relu().mT, (lengths - 23) // 7 + 1


@pytest.mark.parametrize("make", [small, lambda: Strided(6)])
@pytest.mark.parametrize("hop", [8, 26])
def test_chunks_give_what_the_whole_stretch_gives(make, hop):
    encoder, rows = ByWindow.around(make(), 6, hop), torch.randn(90, 2 + 6 * hop)
    chunked = ChunkedEncoder(encoder)
    parts = [chunked.push(part, False) for part in rows.split([1, 0, 30, 2, 57])]
    assert len(chunked.rows) <= 2 * encoder.context < 40
    parts.append(chunked.push(rows[:0], True))
    assert_close(
        torch.cat([p for p in parts if len(p)]), encoder(rows[None])[0][0], atol=1e-4, rtol=0
    )


def test_crops_are_warped_and_rotated_with_their_labels():
    ramp = torch.arange(400.0).view(50, 1, 8)  # 50 windows of 8 samples
    rows = torch.cat([ramp, ramp * 0 + 1, ramp * 0, ramp * 0], 1).flatten(1)
    data = Stretches(rows, np.arange(50) // 10, np.array([47, 3]), np.full(5, 10))
    about = {"channels": ["clock", "acc_x", "acc_y", "acc_z"], "units": ["", "g", "g", "g"]}
    crops = RandomCrops(data, 0, (1, 64, 6), 0, **about, turn_deg=30, pace=0.2)
    x, labels, lengths = next(iter(crops))
    x, real = x.view(64, 6, 4, 8), labels >= 0
    assert (lengths.min() < 6, lengths.tolist()) == (True, real.sum(1).tolist())
    assert ((x[:, :, 0].mean(2) // 80 == labels)[real]).float().mean() > 0.97
    assert 0.1 < (x[:, 0, 0, 1] - x[:, 0, 0, 0]).log().std() < 0.3
    assert_close(x[:, :, 1:].norm(dim=2), torch.ones(64, 6, 8))
    assert 0.5 < x[:, :, 1].mean() < 0.9


@pytest.fixture(scope="module")
def conv(wearers):
    return Recognizer.fit(wearers, "hmm_conv", **QUICK)


def test_the_head_alone_knows_the_activities(conv):
    x, labels, lengths = conv.features.batch([STRANGER])
    answers = conv.predict(STRANGER, windows=True)["activity"].tolist()
    assert [conv.activities[n] for n in conv.hmm.classify(x, lengths)[0][0]] == answers
    scores = conv.hmm.emission.members[2](conv.hmm.encoder(x)[0])
    assert (conv.hmm.transitions.owner[scores.argmax(2)] == labels).float().mean() > 0.9


def test_it_saves_streams_across_a_gap_and_adapts(conv, tmp_path):
    kept = np.r_[:2000, 2300 : len(STRANGER)]
    gappy = Recording(STRANGER.samples[kept], STRANGER.times[kept], 50.0, CHANNELS, STRANGER.units)
    conv.save(tmp_path / "model")
    loaded, expected = Recognizer.load(tmp_path / "model"), conv.predict(gappy, windows=True)
    stream = loaded.stream(delay=600)
    first = stream.push(gappy.samples[:3000], gappy.times[:3000])
    stream.save(tmp_path / "state")
    stream = loaded.stream(resume=tmp_path / "state")
    answers = pd.concat(
        [first, stream.push(gappy.samples[3000:], gappy.times[3000:]), stream.flush()],
        ignore_index=True,
    )
    pd.testing.assert_frame_equal(answers, expected, atol=2e-3)
    live = loaded.stream(adapt=True)
    assert 20 - live.push(STRANGER.samples[:1000])["start"].max() - 1.92 <= live.delay < 8
    adapted = loaded.adapt(STRANGER)
    assert_close(adapted.hmm.encoder.state_dict(), conv.hmm.encoder.state_dict())
    assert adapted.evaluate(STRANGER).metrics["time_error"] < 5


def test_a_users_encoder_or_a_pretrained_one_takes_its_place(conv, wearers, tmp_path):
    options = QUICK | {
        "validation": 0,
        "encoder_training": {"steps": 10, "epochs": 1, "learning_rate": 1e-9},
    }
    Recognizer.fit(wearers[:2], "hmm_mle", encoder=Strided, **options).save(tmp_path / "own")
    assert type(Recognizer.load(tmp_path / "own", [Strided]).hmm.encoder.encoder) is Strided
    conv.save(tmp_path / "conv")
    slower = [wearer(number, rate=25.0) for number in (1, 2)]
    started = Recognizer.fit(slower, "hmm_conv", encoder=tmp_path / "conv", **options).hmm.encoder
    assert (started.hop, started.n_samples) == (32, 64)
    assert_close(started.encoder.state_dict(), conv.hmm.encoder.encoder.state_dict())
    with pytest.raises(InputError, match="Identity must map samples"):
        Recognizer.fit(slower, "hmm_conv", encoder=nn.Identity(), **options)


def test_free_mmie_finds_its_scale_where_diagonal_gaussians_underfit():
    def subject(number):
        random, labels = np.random.default_rng(number), np.arange(400) // 20 % 2
        shared, own = random.normal(size=(2, 400, 1))
        x = 3 * shared + 0.1 * random.normal(size=(400, 30))  # copies of one noisy feature
        x[:, :20] += labels[:, None] + 0.1 * own
        names = tuple(f"f{n}" for n in range(30))
        return Recording(
            x.astype("f"),
            np.arange(400.0),
            1.0,
            names,
            ("",) * 30,
            labels,
            ("a", "b"),
            str(number),
            window_s=1.0,
        )

    *others, new = map(subject, range(6))
    options = {
        "states": 1,
        "emission": {"covariance": "diag"},
        "projection": {"method": "none"},
        "refit": False,
    }
    plain, searched = (
        Recognizer.fit(
            others,
            "hmm_paper",
            mmie={"search": search, "epochs": 8},
            batch_windows=200,
            piece_windows=50,
            **options,
        )
        for search in (False, True)
    )
    errors = [model.evaluate(new).metrics["arer"] for model in (plain, searched)]
    assert errors[1] < min(errors[0] / 2, 10)
    assert searched.model.emission_scale != plain.model.emission_scale
