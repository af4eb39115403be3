"""Time things side by side, and put the tables into the docs."""

import platform
import re
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch

DOCS = Path(__file__).parent.parent / "docs"
_WRITING = threading.Lock()


def race(
    runners: Mapping[str, Callable[[], object]], rounds: int = 7, budget_s: float = 2.0
) -> dict[str, float]:
    """The best seconds of each. They take turns, so that a busy machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            if sum(times[name]) < budget_s:
                time.sleep(0.02)  # the last one's threads may still be spinning
                for _ in range(3):
                    started = time.perf_counter()
                    run()
                    times[name].append(time.perf_counter() - started)
                    if times[name][-1] > budget_s / 4:
                        break
    return {name: min(own) for name, own in times.items()}


def require(agreement: object, otherwise: str) -> None:
    """A time for a wrong answer means nothing, so the benchmark ends."""
    if not agreement:
        raise SystemExit(f"THE ANSWERS DISAGREE: {otherwise}")


def machine() -> str:
    """The processor and the number of threads."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    threads = "1 thread" if torch.get_num_threads() == 1 else f"{torch.get_num_threads()} threads"
    return f"{named[1] if named else platform.machine()}, {threads}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """In Markdown."""
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's two marks `<!-- name -->`."""
    print(f"\n{name}\n{text}", flush=True)
    mark = f"<!-- {name} -->"
    with _WRITING:
        before, _, after = (DOCS / page).read_text().split(mark)
        (DOCS / page).write_text(f"{before}{mark}\n{text}\n{mark}{after}")
