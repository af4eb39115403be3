"""The batch-parallel CPU kernels, each forced to run, against the plain recursion."""

import math

import numpy as np
import pytest
import torch
from test_inference import assert_agrees, both_dtypes, plain_results, problem

from harhmm import InputError
from harhmm.inference import forward_backward, viterbi
from harhmm.inference._backends.cpu.batch_parallel import driver, lane_schedule, sparsity
from harhmm.inference._backends.cpu.problem import CpuProblem
from harhmm.inference._backends.cpu.state_parallel import driver as state_parallel
from harhmm.transitions import ActivityGraph

pytestmark = pytest.mark.usefixtures("large_kernels")
CPU = ("cpu", "cpu")


@pytest.fixture
def batch_parallel_only(monkeypatch):
    monkeypatch.setattr(CpuProblem, "steps_per_thread", lambda *_, **__: math.inf)
    monkeypatch.setattr(driver, "_MIN_WORK_FOR_BLOCKS", 0)
    monkeypatch.setattr(driver, "_SPLITTING_COST", 0)
    monkeypatch.setattr("harhmm.inference._backends.cpu.problem._MIN_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.delattr(state_parallel, "ForwardBackward")
    monkeypatch.delattr(state_parallel, "best_paths")


@pytest.fixture
def overlaps(monkeypatch):
    """Record the overlap of each round of chunks."""
    seen, original = [], lane_schedule.LaneScheduler.schedule_chunks

    def recording(scheduler, chunks, chosen, overlap):
        seen.append(overlap)
        return original(scheduler, chunks, chosen, overlap)

    monkeypatch.setattr(lane_schedule.LaneScheduler, "schedule_chunks", recording)
    return seen


def activity_graph(states, topology="ergodic", bigram=True):
    torch.manual_seed(0)
    graph = ActivityGraph(states, topology, bigram=bigram).double().requires_grad_(False)
    for parameter in graph.parameters():
        parameter += torch.randn_like(parameter) / 2
    return graph(torch.zeros(1, 1))[0]


@both_dtypes
@pytest.mark.parametrize("states", [1, 3, 8, 10, 17, 27, 53])
@pytest.mark.parametrize(
    "kind",
    [
        {"spread": 30.0},
        {"forbid": 0.3, "spread": 300.0},
        {"graph": "faint", "spread": 50.0},
        {"graph": "left_to_right", "spread": 1000.0},
    ],
    ids=str,
)
@pytest.mark.usefixtures("batch_parallel_only")
def test_whole_sequences(dtype, states, kind, monkeypatch):
    arrays = problem(states, 37, 131, states, dtype=dtype, **kind)
    assert_agrees(CPU, arrays, *plain_results(arrays, monkeypatch), dtype)


@both_dtypes
@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.usefixtures("batch_parallel_only")
def test_long_sequences_are_split(dtype, batch, overlaps, monkeypatch):
    arrays = problem(1, batch, 2101, 8, dtype=dtype)
    assert_agrees(CPU, arrays, *plain_results(arrays, monkeypatch), dtype)
    assert len(overlaps) == 3


@both_dtypes
@pytest.mark.parametrize(("blank", "gives_up"), [(300, False), (5000, True)])
def test_a_chain_that_remembers_is_not_cut_short(dtype, blank, gives_up, overlaps, monkeypatch):
    """Where the emissions say nothing, a sticky chain carries what it knew through any overlap."""
    emissions, _, initial, lengths = problem(2, 1, 16_000, 3, spread=6.0, dtype=dtype)
    emissions[:, 2000 : 2000 + blank] = 0
    arrays = emissions, (torch.eye(3, dtype=dtype) + 1e-4).log(), initial, lengths
    monkeypatch.setattr(CpuProblem, "steps_per_thread", lambda *_, **__: 60_000)
    exact = (*(array.double() for array in arrays[:3]), lengths)
    plain = forward_backward(*exact, transition_counts=True, backend="torch")
    best, converged, run = viterbi(*exact, backend="torch"), [], driver.run_in_chunks
    monkeypatch.setattr(
        driver, "run_in_chunks", lambda *args: converged.append(run(*args)) or converged[-1]
    )
    result = forward_backward(*arrays, transition_counts=True)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-9
    for actual, expected in zip(result, plain, strict=True):
        torch.testing.assert_close(actual.double(), expected, rtol=tolerance, atol=tolerance)
    assert len(overlaps) > 1
    assert converged == [not gives_up]
    assert viterbi(*arrays).score.item() == pytest.approx(best.score.item(), rel=tolerance / 100)


@both_dtypes
@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
@pytest.mark.parametrize("states", [[6] * 8, [9, 1, 4, 5, 3, 7, 2, 6, 6, 5, 5, 4]], ids=len)
@pytest.mark.usefixtures("batch_parallel_only")
def test_an_activity_graph(dtype, topology, states, monkeypatch):
    emissions, _, initial, lengths = problem(3, 11, 70, sum(states), dtype=dtype)
    arrays = emissions, activity_graph(states, topology).to(dtype), initial, lengths
    assert_agrees(CPU, arrays, *plain_results(arrays, monkeypatch), dtype)


@pytest.mark.parametrize("behind", [5e3, 3e7, 3e38])
@pytest.mark.usefixtures("batch_parallel_only")
def test_float32_keeps_a_path_however_far_behind(behind):
    """Two chains that never meet lose as much in turn, and so end level."""
    emissions = torch.zeros(3, 50, 2)
    emissions[:, 10, 0] = emissions[:, 30, 1] = -behind
    emissions[:, 20, 0] = math.log(3)
    result = forward_backward(emissions, torch.eye(2).log(), torch.zeros(2))
    assert result.log_likelihood.tolist() == pytest.approx([math.log(4) - behind] * 3)
    if behind < 1e15:  # float64 logs end here too
        torch.testing.assert_close(result.posteriors, torch.tensor([0.75, 0.25]).expand(3, 50, 2))


@pytest.mark.parametrize(("steps", "tolerance"), [(4096, 5e-5), (40_000, 1e-6)])
@pytest.mark.usefixtures("batch_parallel_only")
def test_roundings_that_repeat_do_not_add_up_far(steps, tolerance):
    chain = torch.tensor([[-0.05, -math.inf], [-math.inf, -0.75]]), torch.zeros(2)
    emissions = torch.tensor([-1.0, -0.3]).expand(3, steps, 2)
    exact = forward_backward(emissions.double(), *chain).posteriors
    assert (forward_backward(emissions, *chain).posteriors - exact).abs().max() < tolerance


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_blocks_are_found_where_they_are_and_nowhere_else(dtype):
    matrix = activity_graph([6] * 18).numpy().astype(dtype).astype(float)
    with np.errstate(all="ignore"):
        assert sparsity.find_blocks(matrix, np.finfo(dtype).eps).firsts.tolist() == [
            *range(0, 108, 6)
        ]
        matrix[3, 50] += 200 * np.finfo(dtype).eps
        assert sparsity.find_blocks(matrix, np.finfo(dtype).eps) is None


@pytest.mark.parametrize("batch", [1, 5])
@pytest.mark.usefixtures("batch_parallel_only")
def test_ties_go_to_the_lowest_state(batch):
    assert not viterbi(torch.zeros(batch, 700, 8), torch.zeros(8, 8), torch.zeros(8)).states.any()


@pytest.mark.parametrize("function", [forward_backward, viterbi])
@pytest.mark.parametrize("graph", ["dense", "left_to_right"])
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.usefixtures("batch_parallel_only")
def test_nan_in_a_chunk_is_an_error(function, graph, value):
    emissions, *rest = problem(0, 1, 900, 3, graph=graph)[:3]
    emissions = emissions.repeat(3, 1, 1)
    emissions[1, 640, 2] = value
    with pytest.raises(InputError, match="sequence 1, step 640, state 2"):
        function(emissions, *rest)
