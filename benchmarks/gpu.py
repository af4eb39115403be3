"""The back ends on your GPU, as a table to send us: `python -m benchmarks.gpu`."""

from importlib.metadata import version

import torch

from benchmarks import peers
from benchmarks.cases import PUBLISHED_SEED, case, shapes
from benchmarks.publish import machine, race, table


def timed(cases: dict[str, peers.Case], device: str) -> str:
    """Milliseconds of the CPU's kernels, and of Triton and plain torch on `device`."""
    rows = []
    for title, own in cases.items():
        backends = {"cpu": peers.harhmm(own)}
        backends |= {name: peers.harhmm(own, device, name) for name in ("triton", "torch")}
        for operation in peers.OPERATIONS:
            ways = {name: its[operation][0] for name, its in backends.items()}
            plain, *others = (way().cpu().float() for way in ways.values())
            wrong = max(float(((other - plain).abs() > 1e-3).float().mean()) for other in others)
            if wrong > 1e-4:
                raise SystemExit(f"{title}: {wrong:.2%} of the {operation} disagree")
            seconds = race(ways, rounds=3, budget_s=0.5)
            rows.append([title, operation, *(f"{1e3 * s:,.2f}" for s in seconds.values())])
    return table(["batch, time, states", "milliseconds for", "cpu", "triton", "torch"], rows)


if __name__ == "__main__":
    if torch.cuda.is_available():
        cases = {
            str(shape)[1:-1]: case(*shape)
            for shape in [*shapes(PUBLISHED_SEED, 5), (1024, 512, 64)]
        }
        cases["32, 1000, 18, left to right"] = case(32, 1000, 18, "sharp")
        print(f"{torch.cuda.get_device_name()}; {machine()}")
        print(f"torch {torch.__version__}, triton {version('triton')}\n\n{timed(cases, 'cuda')}")
    else:
        print("There is no CUDA device to time.")
