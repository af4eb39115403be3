"""Compare a device's inference kernels with the plain recursion in float64 on the CPU."""

import time
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from harhmm._torch.devices import lacks_float64, synchronize
from harhmm.inference import Trellis, forward_backward, forward_filter, log_likelihood, viterbi
from harhmm.supervision import Transcript

_Problem = tuple[Tensor, Tensor, Tensor, Tensor]
_TOLERANCE = 2e-4
_LONG_STEPS, _MAX_STATES_OF_LONG = 5000, 20


def _problems(states: int) -> Iterator[tuple[str, _Problem]]:
    """Yield a problem for each family of kernels, which are chosen by shape and by transitions."""
    random = torch.Generator().manual_seed(states)

    def problem(batch: int, steps: int, *each: int) -> _Problem:
        shapes = (batch, steps, states), (*each, states, states), (states,)
        emissions, transition, initial = (2 * torch.randn(s, generator=random) for s in shapes)
        lengths = steps - torch.arange(batch) % (steps // 2)
        return emissions, transition, initial, lengths

    yield "a small batch", problem(2, 12)
    large = problem(96, 4000 // (states + 4))
    yield "a large batch", large
    forbidden = torch.ones(states, states).triu().tril(1) == 0
    chain = large[1].masked_fill(forbidden, -torch.inf)
    yield "a left-to-right chain", (30 * large[0], chain, *large[2:])
    yield "a matrix for each step", problem(2, 12, 2, 11)
    if states <= _MAX_STATES_OF_LONG:
        yield "a long sequence", problem(1, _LONG_STEPS)


def _results(problem: _Problem, backend: str) -> dict[str, Tensor]:
    leaves = [part.detach().requires_grad_() for part in problem[:3]]
    emissions, transition, initial = leaves
    total = log_likelihood(emissions, transition, initial, problem[3], backend=backend)
    gradients = torch.autograd.grad(total.sum(), leaves)
    smoothed = forward_backward(*problem, transition_counts=True, backend=backend)
    best = viterbi(*problem, backend=backend)
    assert smoothed.transition_counts is not None
    return {
        "log-likelihoods": log_likelihood(*problem, backend=backend),
        "posteriors": smoothed.posteriors,
        "transition counts": smoothed.transition_counts,
        "filtered probabilities": forward_filter(*problem, backend=backend).posteriors,
        "gradients": torch.cat([gradient.flatten() for gradient in gradients]),
        "Viterbi scores": best.score,
        "Viterbi paths": best.states,
    }


def _require_agreement(what: str, actual: Tensor, expected: Tensor) -> None:
    actual = actual.detach().cpu().double()
    if actual.isnan().any():
        raise AssertionError(f"the {what} hold NaN")
    wrong = ~torch.isclose(actual, expected.double(), _TOLERANCE, _TOLERANCE)
    # Two paths may tie within the rounding of float32.
    if (share := wrong.double().mean()) > (0 if expected.is_floating_point() else 0.002):
        raise AssertionError(f"{share:.2%} of the {what} disagree")


def check_kernels(states: int, device: torch.device) -> str:
    """Check every query, and say how long forward-backward takes on the large batch."""
    # Under "auto", a Triton that fails would be replaced by plain torch, and pass.
    backend, text = "triton" if device.type == "cuda" else "auto", ""
    for title, (emissions, transition, initial, lengths) in _problems(states):
        plain = emissions.double(), transition.double(), initial.double(), lengths
        own = emissions.to(device), transition.to(device), initial.to(device), lengths.to(device)
        expected = _results(plain, "torch")
        for name, actual in _results(own, backend).items():
            _require_agreement(f"{name} of {title}", actual, expected[name])
        if title == "a large batch":
            synchronize(device)
            started = time.perf_counter()
            forward_backward(*own, transition_counts=True, backend=backend)
            synchronize(device)
            shape = " x ".join(map(str, emissions.shape))
            text = f"{1e3 * (time.perf_counter() - started):.2f} ms for {shape}"
    return text


def check_transcripts(sizes: Sequence[int], device: torch.device) -> str:
    """Check the bouts 0, 1 against a chain that begins in 0, never returns, and ends in 1."""
    dtype = torch.float32 if lacks_float64(device) else torch.float64
    for states in sizes:
        random, owner = torch.Generator().manual_seed(states), torch.arange(states) % 2
        shapes = (3, 9, states), (states, states), (states,)
        scores, transition, initial = (torch.randn(s, generator=random).double() for s in shapes)
        arrays = scores.to(device, dtype), transition.to(device, dtype), initial.to(device, dtype)
        trellis = Trellis(*arrays, owner=owner.to(device)).constrained(Transcript([[0, 1]] * 3))
        totals, posteriors, counts = trellis.expectations()

        scores = scores.clone()
        scores[:, 0, owner == 1] = scores[:, -1, owner == 0] = -torch.inf
        plain = scores, transition.masked_fill(owner[:, None] > owner, -torch.inf), initial
        expected = forward_backward(*plain, transition_counts=True, backend="torch")
        assert expected.transition_counts is not None
        _require_agreement("log-likelihoods", totals, expected.log_likelihood)
        _require_agreement("posteriors", posteriors, expected.posteriors)
        _require_agreement("transition counts", counts, expected.transition_counts.sum(0))
        best = viterbi(*plain, backend="torch").states
        _require_agreement("Viterbi paths", trellis.viterbi().states, best)
    return ""
