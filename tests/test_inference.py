"""Every back end against enumeration, autograd and the plain recursion."""

import itertools
import math
from importlib.util import find_spec

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from harhmm._errors import InputError
from harhmm.inference import forward_backward, forward_filter, log_likelihood, viterbi
from harhmm.inference._backends import scan as device_backend

pytestmark = pytest.mark.usefixtures("large_kernels")
INF = math.inf
CUDA = torch.cuda.is_available()
PLACES = [("cpu", "cpu"), ("torch", "cpu")] + [("torch", "cuda")] * CUDA
TRITON = [("triton", "cuda" if CUDA else "cpu")] if find_spec("triton") else []
everywhere = pytest.mark.parametrize("place", PLACES + TRITON, ids="-".join)
# Triton's interpreter takes long for many cases; the quick tier gives it the fixed ones.
SLOW_TRITON = [pytest.param(place, marks=() if CUDA else pytest.mark.slow) for place in TRITON]
searched_everywhere = pytest.mark.parametrize("place", PLACES + SLOW_TRITON, ids="-".join)
compiled = pytest.mark.parametrize("place", PLACES + TRITON * CUDA, ids="-".join)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def call(function, place, *arrays, **options):
    result = function(*(array.to(place[1]) for array in arrays), backend=place[0], **options)
    if isinstance(result, torch.Tensor):
        return result.cpu()
    return type(result)(*(part if part is None else part.cpu() for part in result))


def problem(seed, batch, steps, states, *, spread=2.0, forbid=0.0, graph="dense", dtype=None):
    generator = torch.Generator().manual_seed(seed)

    def scores(*shape, spread=2.0, forbid=forbid):
        values = torch.randn(shape, generator=generator, dtype=torch.float64) * spread
        forbidden = torch.rand(shape, generator=generator) < forbid
        return values.masked_fill(forbidden, -INF).to(dtype or torch.float64)

    transition = scores(states, states, spread=200.0 if graph == "faint" else 2.0)
    if graph == "left_to_right":
        transition = transition.masked_fill(torch.ones(states, states).triu().tril(1) == 0, -INF)
    lengths = torch.randint(0, steps + 1, (batch,), generator=generator)
    lengths[0] = steps
    emissions = scores(batch, steps, states, spread=spread, forbid=forbid / 4)
    emissions[torch.arange(steps) >= lengths[:, None]] = math.nan
    return emissions, transition, scores(states), lengths


def enumerate_paths(emissions, transition, initial):
    steps, states = emissions.shape
    paths = torch.tensor(list(itertools.product(range(states), repeat=steps)))
    transitions = transition[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, initial[paths[:, 0]] + transitions + emissions[torch.arange(steps), paths].sum(1)


def path_score(emissions, transition, initial, path):
    transitions = transition[path[:-1], path[1:]].double().sum()
    return initial[path[0]] + transitions + emissions[torch.arange(len(path)), path].double().sum()


def close(actual, expected, dtype):
    tolerance = 2e-5 if dtype == torch.float32 else 1e-9
    assert_close(actual.double(), expected.double(), rtol=tolerance, atol=tolerance)


@searched_everywhere
@both_dtypes
@given(
    seed=st.integers(0, 10**6),
    steps=st.integers(1, 5),
    states=st.integers(1, 4),
    spread=st.sampled_from([1.0, 30.0, 900.0]),
    forbid=st.sampled_from([0.0, 0.4]),
)
def test_matches_enumeration(place, dtype, seed, steps, states, spread, forbid):
    arrays = problem(seed, 2, steps, states, spread=spread, forbid=forbid, dtype=dtype)
    smoothed = call(forward_backward, place, *arrays, transition_counts=True)
    filtered, best = call(forward_filter, place, *arrays), call(viterbi, place, *arrays)
    emissions, transition, initial = (array.double() for array in arrays[:3])
    assert smoothed.posteriors.dtype == smoothed.log_likelihood.dtype == best.score.dtype == dtype
    close(call(log_likelihood, place, *arrays), smoothed.log_likelihood, dtype)
    for row, length in enumerate(arrays[3].tolist()):
        assert not smoothed.posteriors[row, length:].any()
        assert not filtered.posteriors[row, length:].any()
        assert (best.states[row, length:] == -1).all()
        if length == 0:
            assert smoothed.log_likelihood[row] == best.score[row] == 0
            continue
        paths, scores = enumerate_paths(emissions[row, :length], transition, initial)
        weights = scores.softmax(0).nan_to_num(0.0)
        visits = torch.nn.functional.one_hot(paths, states).double()
        pairs = torch.einsum("p,pti,ptj->ij", weights, visits[:, :-1], visits[:, 1:])
        close(smoothed.log_likelihood[row], scores.logsumexp(0), dtype)
        close(smoothed.posteriors[row, :length], torch.einsum("p,pts->ts", weights, visits), dtype)
        close(smoothed.transition_counts[row], pairs, dtype)
        close(best.score[row], scores.max(), dtype)
        if scores.max() == -INF:
            assert (best.states[row] == -1).all()
            continue
        assert best.states[row, :length].tolist() == paths[scores.argmax()].tolist()
        for step in range(length):
            paths, scores = enumerate_paths(emissions[row, : step + 1], transition, initial)
            expected = torch.bincount(paths[:, -1], scores.softmax(0), states)
            close(filtered.posteriors[row, step], expected, dtype)


def assert_agrees(place, arrays, plain, plain_best, dtype):
    result = call(forward_backward, place, *arrays, transition_counts=True)
    for actual, expected in zip(result, plain, strict=True):
        close(actual, expected, dtype)
    close(call(log_likelihood, place, *arrays), plain.log_likelihood, dtype)
    best = call(viterbi, place, *arrays)
    close(best.score, plain_best.score, dtype)
    assert torch.equal(best.states, plain_best.states)


def split_into(chunks, monkeypatch):
    monkeypatch.setattr(device_backend, "chunk_count", lambda *_: chunks)
    if TRITON:
        monkeypatch.setattr("harhmm.inference._backends.triton.steps.MIN_SPLIT_STEPS", 0)


def plain_results(arrays, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(device_backend, "chunk_count", lambda *_: 1)
        arrays = (*(array.double() for array in arrays[:3]), arrays[3])
        smoothed = forward_backward(*arrays, transition_counts=True, backend="torch")
        return smoothed, viterbi(*arrays, backend="torch")


@pytest.mark.parametrize("states", [2, 7, 8, 9, 18, 32, 45, 70])
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"spread": 300.0},
        {"forbid": 0.3, "spread": 300.0},
        {"graph": "faint", "spread": 50.0},
        {"graph": "left_to_right", "spread": 100.0},
    ],
    ids=str,
)
@pytest.mark.parametrize("batch", [1, 5, 43])
def test_cpu_kernels_match_the_plain_recursion(states, kind, batch, monkeypatch):
    """A batch of one runs its forward and backward recursions at once."""
    monkeypatch.setattr("harhmm.inference._backends.cpu.problem._MIN_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(device_backend, "chunk_count", lambda *_: 1)
    steps = 193 if batch < 9 else 67
    *given, lengths = problem(states, batch, steps, states, dtype=torch.float32, **kind)
    plain = plain_results((*given, lengths), monkeypatch)
    filtered = forward_filter(*(array.double() for array in given), lengths, backend="torch")
    for dtype in (torch.float32, torch.float64):
        arrays = *(array.to(dtype) for array in given), lengths
        assert_agrees(("cpu", "cpu"), arrays, *plain, dtype)
        close(forward_filter(*arrays).posteriors, filtered.posteriors, dtype)


@pytest.mark.parametrize("place", PLACES[1:] + SLOW_TRITON, ids="-".join)
@pytest.mark.parametrize("kind", [{}, {"graph": "left_to_right", "spread": 300.0}, {"forbid": 0.5}])
def test_chunked_scan_matches_the_plain_recursion(place, kind, monkeypatch):
    arrays = problem(1, 3, 23, 3, **kind)
    expected = plain_results(arrays, monkeypatch)
    split_into(5, monkeypatch)
    assert_agrees(place, arrays, *expected, torch.float64)
    close(call(forward_filter, place, *arrays)[1], forward_filter(*arrays)[1], torch.float64)


@everywhere
def test_tied_paths_join_up_across_chunks(place, monkeypatch):
    split_into(4, monkeypatch)
    arrays = torch.zeros(1, 12, 2), torch.tensor([[-INF, 0.0], [0.0, -INF]]), torch.zeros(2)
    path = call(viterbi, place, *arrays).states[0]
    assert path_score(arrays[0][0], *arrays[1:], path) == 0


@everywhere
@pytest.mark.parametrize("graph", ["dense", "left_to_right"])
def test_gradcheck(place, graph):
    *arrays, lengths = problem(3, 2, 4, 3, graph=graph)
    arrays = [array.nan_to_num(0.0, neginf=-INF).requires_grad_() for array in arrays]
    assert torch.autograd.gradcheck(
        lambda *arrays: call(log_likelihood, place, *arrays, lengths), arrays, fast_mode=True
    )


@everywhere
@both_dtypes
def test_a_path_that_underflowed_wins_later(place, dtype):
    emissions = torch.tensor([[[0, 0], [-900, 0], [0, -600], [0, -600]]], dtype=dtype)
    transition = torch.tensor([[0.9, 0.1], [0, 1]], dtype=dtype).log()
    result = call(
        forward_backward, place, emissions, transition, torch.tensor([0, -INF], dtype=dtype)
    )
    assert result.log_likelihood.item() == pytest.approx(-900.31608, abs=1e-4)
    close(result.posteriors[0, :, 0], torch.ones(4), dtype)


@compiled
@pytest.mark.parametrize("graph", ["dense", "left_to_right"])
def test_a_million_steps_in_float32(place, graph):
    arrays = problem(0, 1, 1_000_000, 3, graph=graph, dtype=torch.float32)[:3]
    single = call(forward_backward, place, *arrays)
    double = forward_backward(*(array.double() for array in arrays))
    assert (single.posteriors - double.posteriors).abs().max() < 1e-4
    assert single.log_likelihood.item() == pytest.approx(double.log_likelihood.item(), rel=3e-7)


@everywhere
def test_a_ragged_batch_equals_separate_calls(place):
    emissions, transition, initial, _ = problem(5, 1, 33, 4)
    emissions = emissions.view(3, 11, 4)
    lengths = torch.tensor([11, 5, 1])
    emissions[torch.arange(11) >= lengths[:, None]] = math.nan
    leaves = [array.requires_grad_() for array in (emissions, transition, initial)]
    together = call(log_likelihood, place, *leaves, lengths)
    apart = torch.cat(
        [
            call(log_likelihood, place, emissions[row, None, :length], transition, initial)
            for row, length in enumerate(lengths)
        ]
    )
    weights = torch.tensor([1.0, -2.0, 0.5])
    assert_close(together, apart)
    assert_close(*(torch.autograd.grad((ll * weights).sum(), leaves) for ll in (together, apart)))


@everywhere
@pytest.mark.parametrize("graph", ["dense", "left_to_right"])
@pytest.mark.parametrize("batch", [2, 8])
def test_an_impossible_sequence_leaves_its_batch_mates_alone(place, graph, batch):
    emissions, transition, initial, _ = problem(2, 1, batch * 6, 3, graph=graph)
    emissions = emissions.view(batch, 6, 3)
    emissions[-1, 3] = -INF
    leaves = [array.requires_grad_() for array in (emissions, transition, initial)]
    result = call(log_likelihood, place, *leaves)
    alone = call(log_likelihood, place, emissions[:-1], transition, initial)
    assert result[-1] == -INF
    assert_close(
        torch.autograd.grad(result.sum(), leaves), torch.autograd.grad(alone.sum(), leaves)
    )


@everywhere
@pytest.mark.parametrize("graph", ["dense", "left_to_right"])
@pytest.mark.parametrize("function", [log_likelihood, forward_backward, viterbi])
@pytest.mark.parametrize("value", [math.nan, INF])
@pytest.mark.parametrize("batch", [1, 8])
def test_nan_inside_a_sequence_is_an_error(place, graph, function, value, batch):
    emissions, *rest = problem(0, 1, 6, 3, graph=graph)[:3]
    emissions = emissions.repeat(batch, 1, 1)
    emissions[0, 4, 1] = value
    with pytest.raises(InputError, match="sequence 0, step 4, state 1"):
        call(function, place, emissions, *rest)


@everywhere
@pytest.mark.parametrize("shape", [(0, 4, 2), (2, 0, 2)])
def test_empty_input(place, shape):
    arrays = torch.zeros(shape), torch.zeros(2, 2), torch.zeros(2)
    result = call(forward_backward, place, *arrays, transition_counts=True)
    assert result.posteriors.shape == shape
    assert result.log_likelihood.tolist() == [0] * shape[0]
    assert call(viterbi, place, *arrays).states.shape == shape[:2]


@everywhere
def test_mixed_precision_recurses_in_float32(place):
    arrays = [array.bfloat16() for array in problem(0, 1, 40, 3)[:3]]
    expected = log_likelihood(*(array.float() for array in arrays))
    with torch.autocast(place[1], torch.bfloat16):
        result = call(log_likelihood, place, arrays[0].requires_grad_(), *arrays[1:])
    assert_close(result, expected)
    assert torch.autograd.grad(result, arrays[0])[0].dtype == torch.bfloat16


def test_a_retained_graph_gives_the_same_gradient_twice():
    emissions, *rest = problem(0, 1, 9, 3)
    total = log_likelihood(emissions.requires_grad_(), *rest).sum()
    for _ in range(3):
        total.backward(retain_graph=True)
    assert_close(emissions.grad, 3 * forward_backward(emissions, *rest).posteriors)


def test_strided_input():
    emissions, transition, initial, _ = problem(0, 1, 20, 5)
    strided = emissions.mT.contiguous().mT, transition.T.contiguous().T, initial
    assert_close(
        forward_backward(*strided)[:2], forward_backward(emissions, transition, initial)[:2]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_emissions": torch.zeros(4, 2)}, r"\[batch, time, state\]"),
        ({"log_transition": torch.zeros(3, 3)}, r"must be \[2, 2\]"),
        ({"log_initial": torch.tensor([0, math.nan])}, "NaN"),
        ({"lengths": torch.tensor([5])}, "between 0 and the 4 steps"),
        ({"lengths": torch.tensor([1.5])}, "integers"),
        ({"backend": "cuda"}, "choose from auto, cpu, triton, torch"),
    ],
)
def test_bad_arguments(change, message):
    arrays = {
        "log_emissions": torch.zeros(1, 4, 2),
        "log_transition": torch.zeros(2, 2),
        "log_initial": torch.zeros(2),
    }
    with pytest.raises(InputError, match=message):
        log_likelihood(**arrays | change)
