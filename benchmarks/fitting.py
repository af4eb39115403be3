"""How often the default fit finds the right model, beside hmmlearn: `python -m benchmarks.fitting`.

The yardstick of each problem is the optimum that EM reaches from the true parameters.
"""

import argparse
import logging
import time
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.publish import publish, table
from harhmm import HMM
from harhmm.emissions import Categorical, Gaussian, GaussianMixture

KINDS = ("gaussian", "mixture", "categorical")
MISS = 5.0  # nats below the yardstick


class Problem(NamedTuple):
    """Data, what a user would say about its model, and the yardstick."""

    kind: str
    n_states: int
    options: dict[str, Any]
    data: np.ndarray
    lengths: list[int]
    optimum: float


def problem(seed: int) -> Problem:
    """2 to 8 states that last 3 to 50 steps, on features whose units differ by up to 10,000."""
    random = np.random.default_rng(seed)
    kind, count, size = KINDS[seed % 3], 2 + seed // 3 % 7, int(random.integers(1, 7))
    options: dict[str, Any] = {}
    emission: Any
    if kind == "categorical":
        options["n_symbols"] = symbols = int(random.integers(count + 2, 3 * count + 4))
        emission = Categorical(count, symbols).double()
        emission.probabilities = random.dirichlet(np.full(symbols, random.choice([0.3, 1])), count)
    else:
        parts: Any = (count, int(random.integers(2, 4))) if kind == "mixture" else (count,)
        options["covariance"] = "full" if kind == "gaussian" and seed % 2 else "diag"
        if kind == "mixture":
            options["n_components"] = parts[1]
            emission = GaussianMixture(count, size, **options).double()
            emission.weights = random.dirichlet(np.full(parts[1], 5), count)
        else:
            emission = Gaussian(count, size, **options).double()
        units = 10 ** random.uniform(-2, 2, size)
        emission.means = units * random.normal(0, random.choice([1.5, 3, 6]), (*parts, size))
        deviations = units * random.uniform(0.5, 1.5, (*parts, size))
        factors = deviations[..., None] * (
            np.eye(size) + random.normal(0, 0.3, (*parts, size, size))
        )
        full = options["covariance"] == "full"
        emission.covariances = factors @ factors.mT if full else deviations**2
    truth = HMM(count, emission).double()
    stay = 1 - 1 / (random.choice([4, 10, 35]) * random.uniform(0.7, 1.4, (count, 1)))
    others = random.gamma(1, size=(count, count)) * (1 - np.eye(count)) + 1e-3
    truth.transition = stay * np.eye(count) + (1 - stay) * others / others.sum(1, keepdims=True)
    lengths = [[3000], [500] * 6, [2000]][int(random.integers(3))]
    draws = [truth.sample(n, seed=int(random.integers(2**31)))[0] for n in lengths]
    data = torch.cat(draws).numpy()
    optimum = truth.fit(data, lengths, max_iter=300, tol=1e-6).score(data, lengths)
    return Problem(kind, count, options, data, lengths, optimum)


def ours(case: Problem, n_init: int | None = None) -> Any:
    """Fitted."""
    return HMM(case.n_states, case.kind, n_init=n_init, **case.options).fit(case.data, case.lengths)


def theirs(case: Problem) -> Any:
    """hmmlearn from one start, with the faster of its two recursions."""
    from hmmlearn import hmm

    names = {"covariance": "covariance_type", "n_components": "n_mix", "n_symbols": "n_features"}
    options = {names[key]: value for key, value in case.options.items()}
    kind = {"gaussian": hmm.GaussianHMM, "mixture": hmm.GMMHMM, "categorical": hmm.CategoricalHMM}
    model = kind[case.kind](
        case.n_states, n_iter=100, random_state=0, implementation="scaling", **options
    )
    try:
        return model.fit(case.data, case.lengths)
    except ValueError:  # its scaled recursion underflows on some starts
        return model.set_params(implementation="log").fit(case.data, case.lengths)


def _attempt(fit: Any, case: Problem) -> tuple[bool, float]:
    """Whether it came close enough, and its seconds."""
    started = time.perf_counter()
    try:
        model = fit(case)
        seconds = time.perf_counter() - started
        return model.score(case.data, case.lengths) > case.optimum - MISS, seconds
    except ValueError:
        return False, time.perf_counter() - started


def main(seeds: range) -> None:
    """Each library on one thread, after a warm-up."""
    from threadpoolctl import threadpool_limits

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    entrants = {
        "harhmm": ours,
        "harhmm, `n_init=1`": lambda case: ours(case, 1),
        "hmmlearn": theirs,
    }
    results = defaultdict(list)
    with threadpool_limits(1):
        cases = [problem(seed) for seed in seeds]
        for case in cases[:6]:
            ours(case), theirs(case)
        for case in cases:
            for name, fit in entrants.items():
                result = _attempt(fit, case)
                results[case.kind, name].append(result)
                results["all", name].append(result)
    rows = []
    for kind in (*KINDS, "all"):
        sums = [np.sum(results[kind, name], 0) for name in entrants]
        count = len(results[kind, "harhmm"])
        rows.append(
            [f"{kind}, {count}", *(f"{found:.0f} in {seconds:.1f} s" for found, seconds in sums)]
        )
    publish("performance.md", "fitting", table(["problems", *entrants], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3024, help="the first of 63 seeds")
    first = parser.parse_args().first
    main(range(first, first + 63))
