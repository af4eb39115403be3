"""The Triton kernels: in the interpreter up to 128 states, and compiled for real GPUs."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from harhmm.inference import Trellis, forward_backward, log_likelihood, viterbi
from harhmm.inference._backends import run
from harhmm.inference._backends.cpu import band as cpu_band
from harhmm.supervision import Transcript

pytest.importorskip("triton", reason="Triton is for Linux")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def problem(states, steps, sharpness, mixing):
    torch.manual_seed(states)
    emissions = sharpness * torch.randn(2, steps, states)
    emissions[0, 2, 1:] = -torch.inf
    transition = 3 - 20.7 * torch.rand(states, states)  # just within the rule for scaling
    if not mixing:
        transition = (3 * transition).masked_fill(
            torch.ones(states, states).tril(-2) > 0, -torch.inf
        )
    return emissions, transition, torch.randn(states), torch.tensor([steps, 3])


def assert_exact(arrays):
    exact = [array.double() for array in arrays[:3]] + [arrays[3]]
    arrays = [array.to(DEVICE) for array in arrays]
    ours = forward_backward(*arrays, transition_counts=True, backend="triton")
    plain = forward_backward(*exact, transition_counts=True, backend="torch")
    loosely = {"rtol": 2e-5, "atol": 2e-5, "check_dtype": False, "check_device": False}
    assert_close(ours, plain, **loosely)
    assert_close(log_likelihood(*arrays, backend="triton"), plain.log_likelihood, **loosely)
    assert_close(viterbi(*arrays, backend="triton"), viterbi(*exact, backend="torch"), **loosely)


@pytest.mark.parametrize("states", [5, 33, 72, 128])
@pytest.mark.parametrize("mixing", [True, False])
def test_many_states_and_sharp_scores_are_exact(states, mixing):
    assert_exact(problem(states, 4, 100, mixing))
    if mixing or states < 64:
        assert_exact(problem(states, 5, 1, mixing))


@pytest.mark.parametrize(("states", "steps"), [(3, 6), (72, 3)])
@pytest.mark.parametrize("by_step", [False, True])
def test_matrices_by_sequence_and_by_step_are_exact(states, steps, by_step, monkeypatch):
    from harhmm.inference._backends.triton import steps as triton_steps

    launches, launch = [], triton_steps._launch
    monkeypatch.setattr(triton_steps, "_launch", lambda *a, **k: launches.append(launch(*a, **k)))
    emissions, transition, initial, _ = problem(states, steps, 3, mixing=False)
    transition = transition + 5 * torch.randn(2, *[steps - 1] * by_step, states, states)
    assert_exact((emissions, transition, initial, torch.tensor([steps - 1, steps])))
    assert_exact(
        (
            emissions[:, :1],
            transition[:, :0] if by_step else transition,
            initial,
            torch.tensor([0, 1]),
        )
    )
    assert launches


@pytest.mark.parametrize(
    ("states", "transcript"),
    [
        (6, Transcript([[0, 1, 1], [1], [0]], filler=2)),
        (6, Transcript([[2, 0, 1], None, [1]], [[0, 2, 6], None, [0]])),
        (48, Transcript([[0, 1], [1, 0], None], filler=2)),  # several tiles at a step
    ],
)
@pytest.mark.parametrize("by_step", [False, True])
def test_a_transcript_has_the_sums_and_paths_of_the_cpu(states, transcript, by_step, monkeypatch):
    from harhmm.inference import _band
    from harhmm.inference._backends.triton import band as triton_band

    torch.manual_seed(0)
    scores = 5 * torch.randn(3, 7, states).double()
    transition = torch.randn(*[3, 7] * by_step, states, states).double()
    transition[..., 0, -1] = scores[0, 3, 1] = -torch.inf
    scores[0, 4] = -1e17 * (torch.arange(states) % 3 < 2)  # only the filler is likely
    arrays = [part.to(DEVICE) for part in (scores, transition, torch.randn(states).double())]
    owner = torch.arange(states, device=DEVICE) % 3
    trellis = Trellis(*arrays, [7, 4, 1], owner=owner).constrained(transcript)
    results = []
    for backend in (cpu_band, triton_band):
        monkeypatch.setattr(_band, "select_band_backend", lambda _, backend=backend: backend)
        results.append((trellis.expectations(), trellis.viterbi()))
    assert results[0][0][0].isfinite().all()
    assert_close(*results)
    arrays[0][0, 3] = -torch.inf
    impossible = Trellis(*arrays, [7, 4, 1], owner=owner).constrained(transcript)
    assert impossible.log_likelihood().isneginf().tolist() == [True, False, False]


def test_scaled_counts_are_summed_over_a_long_row(monkeypatch):
    from harhmm.inference._backends import scan as backend

    monkeypatch.setattr(backend, "chunk_count", lambda *_: 1)
    assert_exact(problem(3, 270, 3, True))


@pytest.mark.parametrize(("gap", "scaled"), [(20.7, 1), (20.8, 0), (torch.inf, 0)])
def test_scaling_follows_the_rule_of_the_cpu(gap, scaled):
    from harhmm.inference._backends.cpu.graph import is_mixing
    from harhmm.inference._backends.triton.steps import _Scaling

    transition = torch.tensor([[5, 5 - gap], [0, 0]]).double()
    assert _Scaling(transition, torch.float32).mixing == scaled
    assert is_mixing(transition.numpy(), transition.float().numpy().dtype) == scaled


@pytest.mark.slow
def test_the_kernels_compile_without_spills(tmp_path):
    cases = ["80:128:float32", "86:128:float32", "90:128:float32", "90:72:float64", "80:1:float32"]
    cases += ["86:20:float32:varying", "80:9:float64:band", "90:384:float64:band"]
    cases += ["80:162:float32"]
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("ptxas.py"), *cases],
        env=environment | {"TRITON_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    facts = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(facts) == 52
    assert [fact["kernel"] for fact in facts if fact["spilled"]] == []
    scaled = [fact for fact in facts if fact["kernel"].startswith("scaled")]
    assert max(fact["float64_operations"] for fact in scaled) < 64
    assert max(fact["exponentials"] for fact in scaled) <= 4


def test_a_batch_of_transcripts_takes_two_launches_unless_it_is_too_large(monkeypatch):
    from harhmm.inference import _band
    from harhmm.inference._backends.triton import band as triton_band

    torch.manual_seed(0)
    scores, transition = torch.randn(4, 5, 3, device=DEVICE), torch.randn(3, 3, device=DEVICE)
    trellis = Trellis(scores, transition, transition[0], [5, 0, 3, 4])
    trellis = trellis.constrained(Transcript([[0, 1], [], [2], [1, 0]]))
    monkeypatch.setattr(_band, "select_band_backend", lambda _: cpu_band)
    expected, grids, run = trellis.expectations(), [], type(triton_band.forward).run
    monkeypatch.setattr(_band, "select_band_backend", lambda _: triton_band)
    monkeypatch.setattr(
        type(triton_band.forward), "run", lambda *a, **k: grids.append(k["grid"]) or run(*a, **k)
    )
    assert_close(trellis.expectations(), expected)
    assert grids == [(3,), (3,)]
    monkeypatch.setattr(triton_band, "_MAX_BATCH_CELLS", 12)
    assert_close(trellis.expectations(), expected)
    assert len(grids) > 4


def test_durations_with_many_phases_get_a_kernel(monkeypatch):
    monkeypatch.setattr(run, "triton_works", lambda _: True)
    emissions = SimpleNamespace(is_cuda=True, shape=(1, 9, 162), device=torch.device("cuda"))
    assert run.select_backend("auto", SimpleNamespace(log_emissions=emissions)) is run._load(
        "triton"
    )
    assert_exact(problem(162, 3, 3, mixing=False))


def test_a_new_device_is_tried_with_several_warps_and_amd_gets_no_register_limit(monkeypatch):
    from harhmm.inference._backends.triton import steps as triton_steps

    warps, layout = [], triton_steps.layout
    monkeypatch.setattr(triton_steps, "layout", lambda *a: warps.append(own := layout(*a)) or own)
    assert run.triton_works.__wrapped__(torch.device(DEVICE))
    assert max(own["num_warps"] for own in warps) >= 4
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert "maxnreg" not in triton_steps.register_limit() | warps[0]
