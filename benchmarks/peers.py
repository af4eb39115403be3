"""Each library's fastest way to the same three results, from log emissions."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch

from harhmm import inference
from harhmm._types import Array

OPERATIONS = ("posteriors", "gradient", "viterbi")
# For each operation the ways to do it, which return shares [batch, time, state] or paths.
Ways = dict[str, list[Callable[[], Any]]]


class Case(NamedTuple):
    """float32 logs; the emissions are 0 past each length, which changes no posterior."""

    emissions: Array
    transition: Array
    initial: Array
    lengths: Array


def harhmm(case: Case, device: str = "cpu", backend: str = "auto") -> Ways:
    """The gradient is taken for the emissions, the transitions and the start."""
    *arrays, lengths = (torch.tensor(part, device=device) for part in case)
    leaves = [array.clone().requires_grad_() for array in arrays]

    def done(result: torch.Tensor) -> torch.Tensor:
        if result.is_cuda:
            torch.cuda.synchronize()
        return result

    def gradient() -> torch.Tensor:
        total = inference.log_likelihood(leaves[0], leaves[1], leaves[2], lengths, backend=backend)
        return done(torch.autograd.grad(total.sum(), leaves)[0])

    given = arrays[0], arrays[1], arrays[2], lengths
    return {
        "posteriors": [
            lambda: done(inference.forward_backward(*given, backend=backend).posteriors)
        ],
        "gradient": [gradient],
        "viterbi": [lambda: done(inference.viterbi(*given, backend=backend).states)],
    }


def dynamax(case: Case, *more_smoothers: Callable[..., Any]) -> Ways:
    """Under jit and vmap, with unused results dropped. It has no lengths, so padding counts."""
    import jax
    from dynamax.hidden_markov_model import inference as theirs

    arrays = [
        jax.numpy.asarray(part)
        for part in (np.exp(case.initial), np.exp(case.transition), case.emissions)
    ]

    def way(function: Callable[..., Any], pick: Callable[[Any], Any]) -> Callable[[], Any]:
        compiled = jax.jit(function)
        return lambda: pick(jax.block_until_ready(compiled(*arrays)))

    def batched(function: Callable[..., Any], *fields: str) -> Callable[..., Any]:
        def one(*arguments: Any) -> Any:
            result = function(*arguments)
            return [getattr(result, field) for field in fields] if fields else [result]

        return jax.vmap(one, (None, None, 0))  # type: ignore[no-any-return]

    def total(*arguments: Any) -> Any:
        return batched(theirs.hmm_filter, "marginal_loglik")(*arguments)[0].sum()

    smoothers = (theirs.hmm_smoother, theirs.hmm_two_filter_smoother, *more_smoothers)
    return {
        "posteriors": [way(batched(s, "smoothed_probs"), lambda r: r[0]) for s in smoothers],
        # By autodiff, or from the expected counts, which are the gradient too.
        "gradient": [
            way(jax.value_and_grad(total, (0, 1, 2)), lambda r: r[1][2]),
            *(
                way(batched(s, "smoothed_probs", "trans_probs", "marginal_loglik"), lambda r: r[0])
                for s in smoothers
            ),
        ],
        "viterbi": [way(batched(theirs.hmm_posterior_mode), lambda r: r[0])],
    }


def dynamax_varying(emissions: Array, probabilities: Array) -> Callable[[], Any]:
    """Its posteriors from a uniform start, with transitions by sequence or by step."""
    import jax
    from dynamax.hidden_markov_model import inference as theirs

    initial = jax.numpy.ones(emissions.shape[2]) / emissions.shape[2]
    smooth = jax.jit(jax.vmap(lambda *own: theirs.hmm_smoother(initial, *own).smoothed_probs))
    arrays = jax.numpy.asarray(probabilities), jax.numpy.asarray(emissions)
    return lambda: jax.block_until_ready(smooth(*arrays))


def hmmlearn(case: Case, log_only: bool = False) -> Ways:
    """Its C++ kernels in float64: the scaled ones, which are faster, and those in logs."""
    from hmmlearn import _hmmc as kernels

    initial, transition = np.exp(case.initial, dtype=float), np.exp(case.transition, dtype=float)
    sequences = [
        own[:length].astype(float) for own, length in zip(case.emissions, case.lengths, strict=True)
    ]

    def scaled(logs: Array, counts: bool) -> Array:
        likelihoods = np.exp(logs)
        _, forward, scaling = kernels.forward_scaling(initial, transition, likelihoods)
        backward = kernels.backward_scaling(initial, transition, likelihoods, scaling)
        if counts:
            kernels.compute_scaling_xi_sum(forward, transition, backward, likelihoods)
        shares: Array = forward * backward / scaling[:, None]
        return shares

    def in_logs(logs: Array, counts: bool) -> Array:
        total, forward = kernels.forward_log(initial, transition, logs)
        backward = kernels.backward_log(initial, transition, logs)
        if counts:
            kernels.compute_log_xi_sum(forward, transition, backward, logs)
        shares: Array = np.exp(forward + backward - total)
        return shares

    def way(smooth: Callable[[Array, bool], Array], counts: bool) -> Callable[[], Any]:
        return lambda: [smooth(logs, counts) for logs in sequences]

    forms = [in_logs] if log_only else [scaled]
    return {
        "posteriors": [way(form, False) for form in forms],
        "gradient": [way(form, True) for form in forms],
        "viterbi": [lambda: [kernels.viterbi(initial, transition, logs)[1] for logs in sequences]],
    }


def transition_counts(case: Case, scaled: bool, device: str) -> tuple[Array, Array]:
    """Our gradient for the transitions, and hmmlearn's expected counts, which it must equal."""
    from hmmlearn import _hmmc as kernels

    emissions, ours, initial, lengths = (torch.tensor(part, device=device) for part in case)
    total = inference.log_likelihood(emissions, ours.requires_grad_(), initial, lengths).sum()
    start, matrix = np.exp(case.initial, dtype=float), np.exp(case.transition, dtype=float)
    theirs = np.zeros_like(matrix)
    for own, length in zip(case.emissions.astype(float), case.lengths, strict=True):
        logs = own[:length]
        if scaled:
            _, forward, scaling = kernels.forward_scaling(start, matrix, np.exp(logs))
            backward = kernels.backward_scaling(start, matrix, np.exp(logs), scaling)
            theirs += kernels.compute_scaling_xi_sum(forward, matrix, backward, np.exp(logs))
        else:
            forward = kernels.forward_log(start, matrix, logs)[1]
            backward = kernels.backward_log(start, matrix, logs)
            theirs += np.exp(kernels.compute_log_xi_sum(forward, matrix, backward, logs))
    return torch.autograd.grad(total, ours)[0].cpu().numpy(), theirs


def pomegranate(case: Case) -> Ways:
    """Its dense HMM, which has no lengths either."""
    from pomegranate.distributions import Normal
    from pomegranate.hmm import DenseHMM

    count = len(case.initial)
    model = DenseHMM(
        [Normal([0.0], [[1.0]]) for _ in range(count)],
        np.exp(case.transition),
        np.exp(case.initial),
        torch.ones(count) / count,
    )
    emissions = torch.tensor(case.emissions)

    def posteriors() -> torch.Tensor:
        joint: torch.Tensor = model.forward(emissions=emissions) + model.backward(
            emissions=emissions
        )
        return joint.softmax(2)

    return {
        "posteriors": [posteriors],
        "gradient": [lambda: model.forward_backward(emissions=emissions)[1].exp()],
        "viterbi": [lambda: model.viterbi(emissions=emissions)],
    }


def on_all_cores(library: Callable[[Case], Ways], case: Case) -> Ways:
    """Its ways, and each of them again with the batch split among as many threads as torch has."""
    ways, count = library(case), min(torch.get_num_threads(), len(case.lengths))
    if count == 1:
        return ways
    pool = ThreadPoolExecutor(count)
    shares = [
        library(case._replace(emissions=case.emissions[rows], lengths=case.lengths[rows]))
        for rows in np.array_split(np.arange(len(case.lengths)), count)
    ]

    def together(parts: tuple[Callable[[], Any], ...]) -> Callable[[], Any]:
        return lambda: Parts(pool.map(lambda part: part(), parts))

    return {
        operation: [*own, *map(together, zip(*(share[operation] for share in shares), strict=True))]
        for operation, own in ways.items()
    }


class Parts(list[Any]):
    """The results of a split batch, which need not be joined while the clock runs."""
