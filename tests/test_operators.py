"""Inference under torch's transforms, with second derivatives and changing transitions."""

import itertools
import math

import pytest
import torch
from test_inference import PLACES, TRITON, problem
from torch.autograd import functional
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from harhmm import InputError
from harhmm.inference import forward_backward, forward_filter, log_likelihood, viterbi

backends = pytest.mark.parametrize("backend", ["cpu", "torch"])
forms = pytest.mark.parametrize("leading", [(), (3,), (3, 3)], ids=["shared", "sequence", "step"])
LENGTHS = torch.tensor([4, 2, 1])


def arrays(leading=(), seed=0, forbid=False):
    generator = torch.Generator().manual_seed(seed)
    shapes = (3, 4, 3), (*leading, 3, 3), (3,)
    found = [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]
    if forbid:
        found[1][..., 1, 0] = found[0][0, 1, 2] = -math.inf
    return tuple(found)


def path_scores(emissions, transition, initial, row):
    length = int(LENGTHS[row])
    paths = torch.tensor(list(itertools.product(range(3), repeat=length)))
    matrices = (transition[:, None] if transition.ndim == 3 else transition).expand(3, 3, 3, 3)
    transitions = matrices[row, torch.arange(length - 1), paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, initial[paths[:, 0]] + transitions + emissions[
        row, torch.arange(length), paths
    ].sum(1)


def enumerated(*given):
    return torch.stack([path_scores(*given, row)[1].logsumexp(0) for row in range(3)])


def ours(*given, backend="auto"):
    return log_likelihood(*given, LENGTHS, backend=backend)


@pytest.mark.parametrize("backend", [name for name, device in PLACES + TRITON if device == "cpu"])
@forms
def test_values_gradients_and_hessians_match_enumeration(backend, leading):
    given = arrays(leading, forbid=True)
    given[0][1, 2:] = math.nan
    assert_close(ours(*given, backend=backend), enumerated(*given))
    weights = torch.tensor([1.0, -2.0, 0.5]).double()
    for derivative in (functional.jacobian, functional.hessian)[: 1 if backend == "triton" else 2]:
        assert_close(
            derivative(lambda *a: ours(*a, backend=backend) @ weights, given),
            derivative(lambda *a: enumerated(*a) @ weights, given),
        )
    best = viterbi(*given, LENGTHS, backend=backend)
    for row, length in enumerate(LENGTHS):
        paths, scores = path_scores(*given, row)
        assert best.states[row].tolist() == [*paths[scores.argmax()].tolist(), *[-1] * (4 - length)]
        assert_close(best.score[row], scores.max())


@backends
@pytest.mark.parametrize("graph", ["dense", "left_to_right"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_repeated_transitions_give_the_shared_ones_results(backend, graph, dtype):
    emissions, transition, *rest = problem(1, 9, 40, 7, graph=graph, spread=300.0, dtype=dtype)
    emissions[1] = -math.inf
    repeated = transition.expand(9, 39, 7, 7)
    for function in (
        lambda *a, **k: forward_backward(*a, transition_counts=True, **k),
        forward_filter,
        viterbi,
    ):
        expected = function(emissions, transition, *rest)
        for form in (repeated, repeated[:, 0]):
            assert_close(
                function(emissions, form, *rest, backend=backend), expected, atol=1e-4, rtol=1e-5
            )
    emissions[0, 3, 2] = math.nan
    with pytest.raises(InputError, match="sequence 0, step 3, state 2"):
        log_likelihood(emissions, repeated, *rest, backend=backend)


@backends
@forms
def test_posteriors_are_differentiable_on_request(backend, leading):
    given = [array.requires_grad_() for array in arrays(leading)]

    def smoothed(*given):
        options = {"transition_counts": True, "differentiable": True, "backend": backend}
        return tuple(forward_backward(*given, LENGTHS, **options))

    assert torch.autograd.gradcheck(smoothed, given, fast_mode=True, check_forward_ad=True)
    assert not forward_backward(*given, LENGTHS, backend=backend).posteriors.requires_grad


@forms
def test_func_transforms(leading):
    given, argnums = arrays(leading), (0, 1, 2)
    tangents = arrays(leading, seed=1)
    stacked = [torch.stack(pair) for pair in zip(given, tangents, strict=True)]
    for transform in (
        lambda f: torch.func.grad(lambda *a: f(*a).sum(), argnums)(*given),
        lambda f: torch.func.jacrev(f, argnums)(*given),
        lambda f: torch.func.jacfwd(f, argnums)(*given),
        lambda f: torch.func.jvp(f, given, tangents),
        lambda f: torch.func.hessian(lambda *a: f(*a).sum(), argnums)(*given),
        lambda f: torch.func.vmap(f)(*stacked),
        lambda f: torch.func.vmap(f, (None, 0, None))(given[0], stacked[1], given[2]),
        lambda f: torch.func.vmap(torch.func.grad(lambda *a: f(*a).sum(), 1), (0, None, None))(
            stacked[0], *given[1:]
        ),
        lambda f: functional.jacobian(f, given, vectorize=True),
        lambda f: functional.hessian(lambda *a: f(*a).sum(), given, vectorize=True),
        lambda f: functional.hvp(lambda *a: f(*a).sum(), given, tangents),
    ):
        assert_close(transform(ours), transform(enumerated))
    paths = torch.func.vmap(lambda *a: viterbi(*a, LENGTHS).states)(*stacked)
    assert torch.equal(paths[1], viterbi(*tangents, LENGTHS).states)


def test_a_third_derivative_raises():
    emissions, *rest = arrays()
    value = ours(emissions.requires_grad_(), *rest)
    for _ in range(2):
        (value,) = torch.autograd.grad(value.square().sum(), emissions, create_graph=True)
    with pytest.raises(NotImplementedError, match="third derivative"):
        torch.autograd.grad(value.square().sum(), emissions)


@forms
def test_opcheck(leading):
    given = arrays(leading)
    tracked = [array.clone().requires_grad_() for array in given]
    for outputs in (0, 2, 3):
        torch.library.opcheck(torch.ops.harhmm.sums, (*tracked, LENGTHS, outputs, "auto"))
    torch.library.opcheck(torch.ops.harhmm.best_paths, (*given, None, "auto"))
    torch.library.opcheck(
        torch.ops.harhmm.hessian_product, (*given, LENGTHS, given[0], None, "auto")
    )


class Everything(torch.nn.Module):
    def forward(self, *given):
        smoothed = forward_backward(*given, LENGTHS, differentiable=True).posteriors
        loss = ours(*given).sum() + smoothed.square().sum()
        return loss, viterbi(*given, LENGTHS).states, forward_filter(*given, LENGTHS).posteriors


RECORDERS = {
    "compile": lambda module, _: torch.compile(module, fullgraph=True, backend="aot_eager"),
    "export": lambda module, given: torch.export.export(module, given).module(),
    "trace": torch.jit.trace,
    "make_fx": lambda module, given: make_fx(module)(*given),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("recorder", RECORDERS)
def test_a_recorded_graph_follows_new_inputs_and_leaves_them_alone(recorder):
    recorded = RECORDERS[recorder](Everything(), arrays())
    given = [array.requires_grad_() for array in arrays(seed=1)]
    results, expected = recorded(*given), Everything()(*given)
    assert_close(results, expected)
    assert_close(*(torch.autograd.grad(outputs[0], given) for outputs in (results, expected)))
    assert_close(given, arrays(seed=1), rtol=0, atol=0)
