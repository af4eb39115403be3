"""The compact kernels for small problems, against the plain recursion and the general path."""

import math

import pytest
import test_inference as general
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from test_inference import assert_agrees, both_dtypes, close, problem

from harhmm import InputError
from harhmm.inference import forward_backward, log_likelihood, viterbi
from harhmm.inference._backends.cpu import compact
from harhmm.inference._backends.problem import Outputs

CPU = ("cpu", "cpu")


def plain(arrays):
    arrays = *(array.double() for array in arrays[:3]), arrays[3]
    smoothed = forward_backward(*arrays, transition_counts=True, backend="torch")
    return smoothed, viterbi(*arrays, backend="torch")


@both_dtypes
@settings(max_examples=100)
@given(
    seed=st.integers(0, 10**6),
    steps=st.sampled_from([1, 2, 9, 40]),
    states=st.integers(1, 19),
    spread=st.sampled_from([1.0, 30.0, 900.0]),
    forbid=st.sampled_from([0.0, 0.4]),
    graph=st.sampled_from(["dense", "faint", "left_to_right"]),
)
def test_small_calls_match_the_plain_recursion(dtype, seed, steps, states, spread, forbid, graph):
    arrays = problem(seed, 3, steps, states, spread=spread, forbid=forbid, graph=graph, dtype=dtype)
    assert_agrees(CPU, arrays, *plain(arrays), dtype)


@pytest.mark.parametrize("kind", [{}, {"spread": 900.0}, {"graph": "left_to_right"}], ids=str)
@pytest.mark.parametrize("states", [2, 9])
def test_ordinary_problems_never_leave_them(kind, states):
    arrays = problem(0, 4, 30, states, **kind)
    smoothed, best = plain(arrays)
    for actual, expected in zip(compact.marginals(*arrays, Outputs.COUNTS), smoothed, strict=True):
        close(actual, expected, torch.float64)
    assert torch.equal(compact.best_paths(*arrays)[0], best.states)


@pytest.mark.parametrize("function", [log_likelihood, forward_backward, viterbi])
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("part", range(3))
def test_they_let_no_nan_through(function, value, part):
    for place in (0, 4, -1):
        arrays = problem(0, 1, 6, 9)
        arrays[part].view(-1)[place] = value
        with pytest.raises(InputError, match="NaN or"):
            function(*arrays)


@pytest.mark.parametrize("function", [forward_backward, viterbi])
@pytest.mark.parametrize("length", [-1, 7])
def test_they_refuse_a_length_out_of_range(function, length):
    with pytest.raises(InputError, match="between 0 and the 6 steps"):
        function(*problem(0, 1, 6, 3)[:3], torch.tensor([length]))


@both_dtypes
def test_a_path_that_underflowed_wins_later(dtype):
    general.test_a_path_that_underflowed_wins_later(CPU, dtype)


@pytest.mark.parametrize("graph", ["dense", "left_to_right"])
def test_gradients(graph):
    general.test_gradcheck(CPU, graph)
    general.test_an_impossible_sequence_leaves_its_batch_mates_alone(CPU, graph, 2)


def test_other_forms_of_input():
    general.test_a_ragged_batch_equals_separate_calls(CPU)
    general.test_mixed_precision_recurses_in_float32(CPU)
    general.test_a_retained_graph_gives_the_same_gradient_twice()
    general.test_strided_input()
