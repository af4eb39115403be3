"""Inference as operators of `torch.library`, with their fake, autograd and vmap rules.

The posteriors and the transition counts are the gradient of the log-likelihood. So one backward
pass serves all three results: it adds a product with the Hessian, which is symmetric.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from harhmm._torch.devices import is_recorded, is_transformed
from harhmm.inference._backends import run
from harhmm.inference._backends.problem import Outputs

_INPUT_SCHEMA = "Tensor log_emissions, Tensor log_transition, Tensor log_initial, Tensor? lengths"
_LIBRARY = torch.library.Library("harhmm", "DEF")
_NO_THIRD_DERIVATIVE = (
    "harhmm differentiates a log-likelihood twice, and posteriors once; a third derivative is not "
    "supported"
)


def _define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _LIBRARY.define(f"{name}({_INPUT_SCHEMA}, {schema}", tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"harhmm::{name}", fake, lib=_LIBRARY)
    operator = getattr(torch.ops.harhmm, name).default
    torch.library.register_vmap(operator, _batching_rule(operator), lib=_LIBRARY)
    return operator


def _new(emissions: Tensor, *shape: Any) -> Tensor:
    return emissions.new_empty(shape, dtype=torch.promote_types(emissions.dtype, torch.float32))


def _new_counts(emissions: Tensor, transition: Tensor) -> Tensor:
    return _new(emissions, emissions.shape[0], *transition.shape[min(1, transition.ndim - 2) :])


def _fake_marginals(
    emissions: Tensor, transition: Tensor, _: Tensor, __: Tensor | None, outputs: int, ___: str
) -> tuple[Tensor, Tensor, Tensor]:
    total, empty = _new(emissions, emissions.shape[0]), (emissions.shape[0], 0)
    posteriors = _new(emissions, *(emissions.shape if outputs > Outputs.LIKELIHOOD else empty))
    if outputs == Outputs.COUNTS:
        return total, posteriors, _new_counts(emissions, transition)
    return total, posteriors, _new(emissions, *empty)


def _real_marginals(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    emissions, transition, initial, lengths, outputs, backend = arguments
    total, posteriors, counts = run.marginals(
        emissions, transition, initial, lengths, Outputs(outputs), backend
    )
    return (
        total,
        posteriors if outputs > Outputs.LIKELIHOOD else total.new_empty(len(total), 0),
        total.new_empty(len(total), 0) if counts is None else counts,
    )


def _fake_best_paths(emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    states = emissions.new_empty(emissions.shape[:2], dtype=torch.int64)
    return states, _new(emissions, emissions.shape[0])


def _fake_hessian_product(emissions: Tensor, transition: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return _new(emissions, *emissions.shape), _new_counts(emissions, transition)


def _batching_rule(operator: Any) -> Callable[..., Any]:
    """Make a vmap rule that folds the mapped axis into the batch."""

    def rule(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
        size = info.batch_size

        def mapped(number: int) -> Tensor:
            array, axis = arguments[number], axes[number]
            return array.expand(size, *array.shape) if axis is None else array.movedim(axis, 0)  # type: ignore[no-any-return]

        emissions, joined = mapped(0), list(arguments)
        batch = emissions.shape[1]
        for number, argument in enumerate(arguments):
            if isinstance(argument, Tensor) and number not in (1, 2):
                joined[number] = mapped(number).flatten(0, 1)
        if (transition := mapped(1)).ndim > 3:
            joined[1] = transition.flatten(0, 1)
        elif axes[1] is not None:
            joined[1] = transition.repeat_interleave(batch, 0)
        if axes[2] is not None:  # mapped initial scores are added to the first emissions
            first = emissions[:, :, :1] + mapped(2)[:, None, None]
            joined[0] = torch.cat([first, emissions[:, :, 1:]], 2).flatten(0, 1)
            joined[2] = torch.zeros_like(mapped(2)[0])
        results = tuple(result.unflatten(0, (size, batch)) for result in operator(*joined))
        return results, (0,) * len(results)

    return rule


# Exported graphs store these names and schemas.
marginals = _define(
    "sums",
    "int outputs, str backend) -> (Tensor, Tensor, Tensor)",
    _real_marginals,
    _fake_marginals,
)
best_paths = _define(
    "best_paths", "str backend) -> (Tensor, Tensor)", run.best_paths, _fake_best_paths
)
hessian_product = _define(
    "hessian_product",
    "Tensor? along_emissions, Tensor? along_counts, str backend) -> (Tensor, Tensor)",
    run.hessian_product,
    _fake_hessian_product,
)


def chain_gradients(
    emissions: Tensor | None, counts: Tensor | None, transition: Tensor, initial: Tensor
) -> tuple[Tensor | None, Tensor | None]:
    """Reduce per-sequence gradients to those of `log_transition` and `log_initial`."""
    if counts is not None:
        counts = (counts.sum(0) if transition.ndim == 2 else counts).to(transition.device)
    return counts, None if emissions is None else emissions[:, :1].sum((0, 1)).to(initial.device)


def weighted(weight: Tensor, like: Tensor) -> Tensor:
    """Multiply each sequence's part of `like` by its `weight` [batch]."""
    return weight.reshape(-1, *[1] * (like.ndim - 1)) * like


def _plus(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else first + second


class _NoDerivative(torch.autograd.Function):
    """An identity whose derivative raises, so that a third derivative fails only when taken."""

    generate_vmap_rule = True

    @staticmethod
    def forward(array: Tensor) -> Tensor:
        return array.view_as(array)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> None:
        raise NotImplementedError(_NO_THIRD_DERIVATIVE)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> None:
        raise NotImplementedError(_NO_THIRD_DERIVATIVE)


class _HessianProduct(torch.autograd.Function):
    """The Hessian-vector product, which is linear in the vector and is its own transpose."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return hessian_product(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.backend, ctx.given = inputs[-1], [direction is not None for direction in inputs[4:6]]

    @staticmethod
    def backward(ctx: Any, *direction: Tensor) -> tuple[Tensor | None, ...]:
        products = _apply_hessian(ctx.saved_tensors, *direction, backend=ctx.backend)
        wanted = (p if given else None for p, given in zip(products, ctx.given, strict=True))
        return None, None, None, None, *wanted, None


def _apply_hessian(arrays: Any, *direction: Tensor | None, backend: str) -> tuple[Tensor, Tensor]:
    """Return the directional derivatives of the posteriors and of the transition counts."""
    products: tuple[Tensor, Tensor]
    if not torch.is_grad_enabled() and not is_transformed(arrays[0]):
        products = hessian_product(*arrays, *direction, backend)
    elif is_recorded():
        products = hessian_product(
            *(array.detach() for array in arrays[:3]), arrays[3], *direction, backend
        )
    else:
        guarded = map(_NoDerivative.apply, arrays[:3])
        products = _HessianProduct.apply(*guarded, arrays[3], *direction, backend)  # type: ignore[no-untyped-call]
    return products


class MarginalsFunction(torch.autograd.Function):
    """The `marginals` operator for `torch.func`, which ignores an operator's autograd rule."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return marginals(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.outputs, ctx.backend = inputs[4:]
        ctx.save_for_backward(*inputs[:4], *output[1:])
        ctx.save_for_forward(*inputs[:4], *output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, weight: Tensor | None, *direction: Tensor | None) -> Any:
        *arrays, posteriors, counts = ctx.saved_tensors
        if ctx.outputs == Outputs.FILTERED and direction[0] is not None:
            raise NotImplementedError("filtered posteriors have no gradient")
        direction = (
            direction[0] if ctx.outputs > Outputs.FILTERED else None,
            direction[1] if ctx.outputs == Outputs.COUNTS else None,
        )
        if ctx.outputs < (Outputs.COUNTS if ctx.needs_input_grad[1] else Outputs.POSTERIORS):
            _, posteriors, counts = marginals(*arrays, int(Outputs.COUNTS), ctx.backend)
        grad_emissions = grad_counts = None
        if direction[0] is not None or direction[1] is not None:
            grad_emissions, grad_counts = _apply_hessian(arrays, *direction, backend=ctx.backend)
        if weight is not None:
            grad_emissions = _plus(grad_emissions, weighted(weight, posteriors))
        if weight is not None and ctx.needs_input_grad[1]:
            grad_counts = _plus(grad_counts, weighted(weight, counts))
        grad_counts = grad_counts if ctx.needs_input_grad[1] else None
        grad_chain = chain_gradients(grad_emissions, grad_counts, *arrays[1:3])
        return grad_emissions, *grad_chain, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        *arrays, posteriors, counts = ctx.saved_tensors
        emissions, transition, initial = tangents[:3]
        emissions = torch.zeros_like(posteriors) if emissions is None else emissions
        if initial is not None:
            emissions = torch.cat([emissions[:, :1] + initial, emissions[:, 1:]], 1)
        transition = (
            torch.zeros_like(counts) if transition is None else transition.expand_as(counts)
        )
        # The padding may hold anything, and so may its tangent.
        total = sum(
            (direction.where(marginal > 0, 0) * marginal).flatten(1).sum(1)
            for direction, marginal in ((emissions, posteriors), (transition, counts))
        )
        return total, *_apply_hessian(arrays, emissions, transition, backend=ctx.backend)


def _no_gradient(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.mark_non_differentiable(*output)


def _refuse(ctx: Any, *_: Any) -> None:
    raise NotImplementedError(_NO_THIRD_DERIVATIVE)


torch.library.register_autograd(
    marginals,
    MarginalsFunction.backward,
    setup_context=MarginalsFunction.setup_context,
    lib=_LIBRARY,
)
torch.library.register_autograd(hessian_product, _refuse, lib=_LIBRARY)
torch.library.register_autograd(best_paths, _refuse, setup_context=_no_gradient, lib=_LIBRARY)
