"""How fast this machine could be at best."""

from functools import cache, partial

import numpy as np
import torch

from benchmarks.peers import Case
from benchmarks.publish import race

_PRODUCTS = {"posteriors": 2, "gradient": 3, "viterbi": 2}  # an addition and a maximum count as two


@cache
def _rates() -> tuple[float, float]:
    """Exponentials and multiply-adds a second, in the cache, by the faster of torch and NumPy."""
    values, square = torch.randn(1 << 16), torch.randn(512, 512)
    out, product = torch.empty_like(values), torch.empty_like(square)
    exponentials = {
        "torch": partial(torch.exp, values, out=out),
        "numpy": partial(np.exp, values.numpy(), out=out.numpy()),
    }
    products = {
        "torch": partial(torch.mm, square, square, out=product),
        "numpy": partial(np.matmul, square.numpy(), square.numpy(), out=product.numpy()),
    }
    return len(values) / min(race(exponentials).values()), 512**3 / min(race(products).values())


def limit(case: Case, operation: str) -> float:
    """The greatest of the seconds for moving the arrays, for exponentials, and for products."""
    emissions, (exponentials, products) = torch.from_numpy(case.emissions), _rates()
    summing, out = operation != "viterbi", torch.empty_like(emissions)
    moving = race({"": partial(out.copy_, emissions) if summing else emissions.sum}, rounds=2)[""]
    values = int(case.lengths.sum()) * len(case.initial)
    work = _PRODUCTS[operation] * int(case.lengths.sum()) * int((case.transition > -np.inf).sum())
    return max(moving, summing * values / exponentials, work / products)
