"""What users do on a real GPU, against the same on the CPU. Without CUDA it is skipped."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from synthetic import wearer, write
from test_devices import RUNS, SMALL, folder  # noqa: F401 (a fixture)
from torch.testing import assert_close

from harhmm import HMM, Recognizer
from harhmm.inference import log_likelihood
from harhmm.transitions import Durations

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"),
    pytest.mark.usefixtures("no_pictures"),
]
DEVICE, TRAINER = "cuda", "trainer=gpu"
KINDS = {
    "diag": lambda: HMM(2),
    "full": lambda: HMM(2, covariance="full"),
    "mixture": lambda: HMM(2, "mixture", n_components=2),
    "student": lambda: HMM(2, "student"),
    "autoregressive": lambda: HMM(2, "autoregressive"),
    "poisson": lambda: HMM(2, "poisson"),
    "categorical": lambda: HMM(2, "categorical"),
    "durations": lambda: HMM(2, transitions=Durations(2, least=3, stages=1)),
}


@pytest.fixture
def train(harhmm, folder, tmp_path):  # noqa: F811
    def run(name, *overrides):
        out = tmp_path / name
        code, _, errors = harhmm("train", *SMALL, f"data.path={folder}", *overrides, f"out={out}")
        assert code == 0, errors
        return pd.read_csv(out / "predictions.csv")

    return run


@pytest.mark.parametrize("name", RUNS)
def test_a_run_agrees_with_the_cpu(name, train):
    ours, plain = train("gpu", *RUNS[name], TRAINER), train("cpu", *RUNS[name])
    pd.testing.assert_frame_equal(ours, plain, atol=0.02)


@pytest.mark.parametrize("name", ["hmm_mmie", "hmm_conv"])
def test_a_deterministic_run_repeats_exactly(name, train):
    overrides = *RUNS[name], TRAINER, "trainer.deterministic=true"
    try:
        first, second = train("first", *overrides), train("second", *overrides)
    finally:
        torch.use_deterministic_algorithms(False)
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.parametrize("model", ["trained", "everyday"])
def test_predict_takes_the_device(model, model_file, harhmm, tmp_path):
    write(wearer(9, runs=4), tmp_path / "new.csv")
    given = "predict", model_file if model == "trained" else model, tmp_path / "new.csv"
    for name, device in {"ours": DEVICE, "plain": "cpu"}.items():
        code, _, errors = harhmm(*given, "--device", device, "--out", tmp_path / f"{name}.csv")
        assert code == 0, errors
    tables = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("ours", "plain"))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)


def test_a_recognizer_on_the_device_adapts_streams_and_saves(recognizer, tmp_path):
    moved, new = copy.deepcopy(recognizer), wearer(9, runs=4)
    moved.model.to(DEVICE)
    moved.adapt(new).save(tmp_path / "me.safetensors")
    adapted = Recognizer.load(tmp_path / "me.safetensors"), recognizer.adapt(new)
    pd.testing.assert_frame_equal(*(own.predict(new) for own in adapted), atol=1e-3)
    answers = (pd.DataFrame(own.stream().push(new.samples)) for own in (moved, recognizer))
    pd.testing.assert_frame_equal(*answers, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_an_hmm_fits_and_answers_as_on_the_cpu(kind, tmp_path):
    random, states = np.random.default_rng(0), np.arange(400) // 20 % 2
    data = random.normal(size=(400, 2)) + 5 * states[:, None]
    if kind in ("poisson", "categorical"):
        data = random.poisson(1 + 9 * states)[:, None]
    plain_data = torch.tensor(data)
    data = plain_data.to(DEVICE)
    ours, plain = KINDS[kind]().to(DEVICE).fit(data), KINDS[kind]().fit(plain_data)
    assert {part.device.type for part in ours.parameters()} == {DEVICE}
    assert float(ours.score(data)) == pytest.approx(float(plain.score(plain_data)), rel=1e-2)

    ours.save(tmp_path / "hmm.safetensors")
    plain = HMM.load(tmp_path / "hmm.safetensors")
    for query in ("predict", "predict_proba", "filter", "forecast", "best_paths"):
        answers = getattr(ours, query)(data), getattr(plain, query)(plain_data)
        assert_close(*answers, rtol=1e-4, atol=1e-4, check_device=False)
    paths = ours.sample_paths(data, n_paths=3, seed=0)
    assert (paths == ours.predict(data)[:, None]).double().mean() > 0.9
    assert_close(ours.sample(50, seed=0), ours.sample(50, seed=0))


def test_the_likelihood_compiles_and_has_second_derivatives():
    torch.manual_seed(0)
    arrays = [torch.randn(shape, dtype=torch.float64) for shape in ((2, 6, 3), (3, 3), (3,))]
    leaves = [array.to(DEVICE).requires_grad_() for array in arrays]
    assert torch.autograd.gradgradcheck(log_likelihood, leaves, nondet_tol=1e-12)
    totals = torch.compile(log_likelihood, fullgraph=True)(*leaves), log_likelihood(*leaves)
    assert_close(*(torch.autograd.grad(total.sum(), leaves) for total in totals))
