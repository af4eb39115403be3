"""`harhmm check`, with sound kernels and with broken ones."""

import subprocess
import sys

import pytest
import torch
from jobs import free_port

from harhmm.experiments import _check
from harhmm.inference._backends.cpu import backend, band, compact
from harhmm.objectives import MMIELoss


@pytest.fixture
def short(monkeypatch):
    monkeypatch.setattr(_check, "STATES", (20,))
    monkeypatch.setattr(_check, "MODELS", {"hmm_mmie": _check.MODELS["hmm_mmie"]})


def spoil(monkeypatch, module, name, part, change):
    function = getattr(module, name)

    def spoiled(*arguments):
        if (results := function(*arguments)) is not None and results[part] is not None:
            change(results[part])
        return results

    monkeypatch.setattr(module, name, spoiled)


@pytest.mark.usefixtures("short")
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ((backend, "marginals", 1, lambda t: t.fill_(torch.nan)), "hold NaN"),
        ((backend, "marginals", 2, torch.zero_), "transition counts of a large batch disagree"),
        ((backend, "best_paths", 0, torch.zero_), "Viterbi paths of a large batch disagree"),
        ((compact, "marginals", 0, lambda t: t.add_(0.1)), "likelihoods of a small batch disagree"),
        ((band, "sums", 2, torch.zero_), "transcripts"),
    ],
)
def test_a_broken_kernel_fails(fault, message, harhmm, monkeypatch):
    spoil(monkeypatch, *fault)
    code, text, _ = harhmm("check", "--device", "cpu")
    assert code == 1
    assert any(line.startswith("FAILED") and message in line for line in text.splitlines())


@pytest.mark.usefixtures("short")
def test_training_that_gives_nan_fails(harhmm, monkeypatch):
    monkeypatch.setattr(_check, "STATES", ())
    loss = MMIELoss.forward
    monkeypatch.setattr(MMIELoss, "forward", lambda *arguments: loss(*arguments) + torch.nan)
    code, text, _ = harhmm("check", "--device", "cpu")
    assert code == 1
    assert "FAILED training hmm_mmie" in text


@pytest.mark.parametrize("device", ["tpu", "cuda:x", "cpu:1", "cuda:99"])
def test_a_device_that_is_not_there(device, harhmm):
    code, _, errors = harhmm("check", "--device", device)
    assert code == 1
    assert errors.startswith("error: ")


@pytest.mark.slow
def test_it_passes_under_torchrun_and_leaves_no_file(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [*launcher, "--nproc-per-node=2", "-m", "harhmm", "check", "--device", "cpu"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-2000:]
    assert done.stdout.count("\nok ") == 9
    assert "over gloo" in done.stdout
    assert not list(tmp_path.iterdir())
