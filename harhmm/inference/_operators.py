"""Inference as operators of `torch.library`, with their fake, autograd and vmap rules.

The posteriors and the transition counts are the gradient of the log-likelihood. So one backward
pass serves all three results: it adds a product with the Hessian, which is symmetric.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from harhmm._tracing import is_recorded, is_transformed
from harhmm.inference import _run
from harhmm.inference._problem import Outputs

_CHAIN = "Tensor log_emissions, Tensor log_transition, Tensor log_initial, Tensor? lengths"
_LIBRARY = torch.library.Library("harhmm", "DEF")
_THIRD = (
    "harhmm differentiates a log-likelihood twice, and posteriors once; a third derivative is not "
    "supported"
)


def _define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _LIBRARY.define(f"{name}({_CHAIN}, {schema}", tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"harhmm::{name}", fake, lib=_LIBRARY)
    operator = getattr(torch.ops.harhmm, name).default
    torch.library.register_vmap(operator, _batching_rule(operator), lib=_LIBRARY)
    return operator


def _new(emissions: Tensor, *shape: Any) -> Tensor:
    return emissions.new_empty(shape, dtype=torch.promote_types(emissions.dtype, torch.float32))


def _new_counts(emissions: Tensor, transition: Tensor) -> Tensor:
    return _new(emissions, emissions.shape[0], *transition.shape[min(1, transition.ndim - 2) :])


def _fake_sums(
    emissions: Tensor, transition: Tensor, _: Tensor, __: Tensor | None, outputs: int, ___: str
) -> tuple[Tensor, Tensor, Tensor]:
    batch = emissions.shape[0]
    return (
        _new(emissions, batch),
        _new(emissions, *emissions.shape) if outputs > Outputs.SCORE else _new(emissions, batch, 0),
        _new_counts(emissions, transition)
        if outputs == Outputs.COUNTS
        else _new(emissions, batch, 0),
    )


def _real_sums(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    *arrays, outputs, backend = arguments
    total, posteriors, counts = _run.sums(*arrays, outputs=Outputs(outputs), backend=backend)
    return (
        total,
        posteriors if outputs > Outputs.SCORE else total.new_empty(len(total), 0),
        total.new_empty(len(total), 0) if counts is None else counts,
    )


def _fake_best_paths(emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    states = emissions.new_empty(emissions.shape[:2], dtype=torch.int64)
    return states, _new(emissions, emissions.shape[0])


def _fake_hessian_product(emissions: Tensor, transition: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return _new(emissions, *emissions.shape), _new_counts(emissions, transition)


def _batching_rule(operator: Any) -> Callable[..., Any]:
    """The mapped axis joins the batch."""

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
        if axes[2] is not None:  # a start is a score of the first step
            first = emissions[:, :, :1] + mapped(2)[:, None, None]
            joined[0] = torch.cat([first, emissions[:, :, 1:]], 2).flatten(0, 1)
            joined[2] = torch.zeros_like(mapped(2)[0])
        results = tuple(result.unflatten(0, (size, batch)) for result in operator(*joined))
        return results, (0,) * len(results)

    return rule


sums = _define(
    "sums", "int outputs, str backend) -> (Tensor, Tensor, Tensor)", _real_sums, _fake_sums
)
best_paths = _define(
    "best_paths", "str backend) -> (Tensor, Tensor)", _run.best_paths, _fake_best_paths
)
hessian_product = _define(
    "hessian_product",
    "Tensor? along_emissions, Tensor? along_counts, str backend) -> (Tensor, Tensor)",
    _run.hessian_product,
    _fake_hessian_product,
)


def chain_gradients(
    emissions: Tensor | None, counts: Tensor | None, transition: Tensor, initial: Tensor
) -> tuple[Tensor | None, Tensor | None]:
    """The gradients of the transition and the start, from each sequence's own."""
    if counts is not None:
        counts = (counts.sum(0) if transition.ndim == 2 else counts).to(transition.device)
    return counts, None if emissions is None else emissions[:, :1].sum((0, 1)).to(initial.device)


def weighted(weight: Tensor, like: Tensor) -> Tensor:
    """Each sequence's part of `like`, times its `weight` [batch]."""
    return weight.reshape(-1, *[1] * (like.ndim - 1)) * like


def _plus(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else first + second


class _Last(torch.autograd.Function):
    """An identity that refuses to be differentiated, but only if somebody asks for that."""

    generate_vmap_rule = True

    @staticmethod
    def forward(array: Tensor) -> Tensor:
        return array.view_as(array)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> None:
        raise NotImplementedError(_THIRD)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> None:
        raise NotImplementedError(_THIRD)


class _HessianProduct(torch.autograd.Function):
    """It is linear in its direction, and its own transpose."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return hessian_product(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.backend, ctx.given = inputs[-1], [along is not None for along in inputs[4:6]]

    @staticmethod
    def backward(ctx: Any, *along: Tensor) -> tuple[Tensor | None, ...]:
        products = _curvature(ctx.saved_tensors, *along, backend=ctx.backend)
        wanted = (p if given else None for p, given in zip(products, ctx.given, strict=True))
        return None, None, None, None, *wanted, None


def _curvature(arrays: Any, *along: Tensor | None, backend: str) -> tuple[Tensor, Tensor]:
    """How the posteriors and the counts change along a direction."""
    products: tuple[Tensor, Tensor]
    if not torch.is_grad_enabled() and not is_transformed(arrays[0]):
        products = hessian_product(*arrays, *along, backend)
    elif is_recorded():
        products = hessian_product(
            *(array.detach() for array in arrays[:3]), arrays[3], *along, backend
        )
    else:
        products = _HessianProduct.apply(*map(_Last.apply, arrays[:3]), arrays[3], *along, backend)  # type: ignore[no-untyped-call]
    return products


class Sums(torch.autograd.Function):
    """`sums` for `torch.func`, which does not use an operator's own autograd rule."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return sums(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.outputs, ctx.backend = inputs[4:]
        ctx.save_for_backward(*inputs[:4], *output[1:])
        ctx.save_for_forward(*inputs[:4], *output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, weight: Tensor | None, *along: Tensor | None) -> Any:
        *arrays, posteriors, counts = ctx.saved_tensors
        if ctx.outputs == Outputs.FILTERED and along[0] is not None:
            raise NotImplementedError("filtered posteriors have no gradient")
        along = (
            along[0] if ctx.outputs > Outputs.FILTERED else None,
            along[1] if ctx.outputs == Outputs.COUNTS else None,
        )
        if ctx.outputs < (Outputs.COUNTS if ctx.needs_input_grad[1] else Outputs.POSTERIORS):
            _, posteriors, counts = sums(*arrays, int(Outputs.COUNTS), ctx.backend)
        of_emissions = of_counts = None
        if along[0] is not None or along[1] is not None:
            of_emissions, of_counts = _curvature(arrays, *along, backend=ctx.backend)
        if weight is not None:
            of_emissions = _plus(of_emissions, weighted(weight, posteriors))
        if weight is not None and ctx.needs_input_grad[1]:
            of_counts = _plus(of_counts, weighted(weight, counts))
        of_counts = of_counts if ctx.needs_input_grad[1] else None
        return (
            of_emissions,
            *chain_gradients(of_emissions, of_counts, *arrays[1:3]),
            None,
            None,
            None,
        )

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
            (along.where(share > 0, 0) * share).flatten(1).sum(1)
            for along, share in ((emissions, posteriors), (transition, counts))
        )
        return total, *_curvature(arrays, emissions, transition, backend=ctx.backend)


def _keep(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.mark_non_differentiable(*output)


def _refuse(ctx: Any, *_: Any) -> None:
    raise NotImplementedError(_THIRD)


torch.library.register_autograd(sums, Sums.backward, setup_context=Sums.setup_context, lib=_LIBRARY)
torch.library.register_autograd(hessian_product, _refuse, lib=_LIBRARY)
torch.library.register_autograd(best_paths, _refuse, setup_context=_keep, lib=_LIBRARY)
