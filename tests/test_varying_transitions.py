"""The CPU's kernels for a matrix by sequence or by step, against the plain torch recursion."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from harhmm.inference import forward_backward, forward_filter, log_likelihood, viterbi
from harhmm.inference._backends.cpu import general

each_kind = pytest.mark.parametrize("by_step", [False, True], ids=["by sequence", "by step"])


def problem(by_step, states, seed=0, steps=70, spread=3.0, forbid=0.0):
    random = torch.Generator().manual_seed(seed)
    lengths = torch.tensor([steps, 0, 1, (steps + 1) // 2, steps])
    emissions = spread * torch.randn(5, steps, states, generator=random)
    emissions[torch.arange(steps) >= lengths[:, None]] = math.nan
    transition = 2 * torch.randn(5, *[steps - 1] * by_step, states, states, generator=random)
    transition[torch.rand(transition.shape, generator=random) < forbid] = -math.inf
    if by_step:
        transition[torch.arange(1, steps) >= lengths[:, None]] = math.nan
    return emissions, transition, torch.randn(states, generator=random), lengths


def results(arrays, backend):
    return (
        *forward_backward(*arrays, transition_counts=True, backend=backend),
        *forward_filter(*arrays, backend=backend)[:2],
        log_likelihood(*arrays, backend=backend),
        *viterbi(*arrays, backend=backend),
    )


def assert_agrees(arrays, dtype):
    actual = results([*(array.to(dtype) for array in arrays[:3]), arrays[3]], "cpu")
    expected = results([*(array.double() for array in arrays[:3]), arrays[3]], "torch")
    tolerance = 2e-5 if dtype == torch.float32 else 1e-9
    assert_close(actual, expected, rtol=tolerance, atol=tolerance, check_dtype=False)


@each_kind
@pytest.mark.parametrize(
    ("dtype", "states"), [(torch.float32, [1, 6, 8, 45]), (torch.float64, [3, 9])]
)
@given(
    data=st.data(),
    seed=st.integers(0, 10**6),
    steps=st.sampled_from([1, 2, 70]),
    spread=st.sampled_from([1.0, 300.0]),
    forbid=st.sampled_from([0.0, 0.0, 0.3]),
)
def test_they_match_the_plain_recursion(by_step, dtype, states, data, seed, steps, spread, forbid):
    count = data.draw(st.sampled_from(states))
    assert_agrees(problem(by_step, count, seed, steps, spread, forbid), dtype)


@each_kind
def test_matrices_that_mix_do_not_reach_the_scalar_kernel(by_step, monkeypatch):
    monkeypatch.delattr(general, "marginals")
    arrays = problem(by_step, 6)
    arrays[0][0, 5] = -math.inf  # no path allows this sequence
    assert_agrees(arrays, torch.float32)


@each_kind
def test_a_path_that_falls_far_behind_can_still_win(by_step):
    emissions, transition, initial, lengths = problem(by_step, 2)
    transition[4] = (1 - torch.eye(2)) * -5000
    emissions[4, :10, 0] -= 100
    emissions[4, 40:, 1] -= 100
    assert forward_backward(emissions, transition, initial, lengths).posteriors[4, 0, 0] > 0.99


@each_kind
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("function", [log_likelihood, viterbi])
def test_an_invalid_value_is_refused(by_step, value, function):
    for which, place in ((0, (4, 30, 2)), (1, (4, 2, 2))):
        arrays = problem(by_step, 6)
        arrays[which][place] = value
        with pytest.raises(ValueError, match=r"NaN or \+inf"):
            function(*arrays)
