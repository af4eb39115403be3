"""What rough labels cost: `python -m benchmarks.rough_labels DATA [SET ...]`.

DATA holds `hapt`, `tug_phone` and `tug_watch`. With `--only-time`, just the alignment is timed.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.publish import machine, publish, table
from harhmm import Recognizer, Recording, datasets, read_recordings
from harhmm.data import Bouts, RoughLabels, natural_order
from harhmm.inference import Trellis
from harhmm.supervision import Transcript
from harhmm.transitions import ActivityGraph

SETS: dict[str, Callable[[str], Iterable[Recording]]] = {
    "watch": lambda _: datasets.watch(),
    "hapt": datasets.hapt,
    "tug_phone": lambda data: read_recordings(Path(data, "tug_phone")),
    "tug_watch": lambda data: read_recordings(Path(data, "tug_watch")),
}
KINDS = {"marks": "the nearest mark", "order": "equal parts", "clocks": "as they are"}


def weakened(
    recording: Recording, kind: str, random: np.random.Generator
) -> tuple[Recording, Recording]:
    """The recording with rough labels, and with the labels that a user would make of those."""
    assert recording.labels is not None
    bouts = Bouts.of(recording)
    if kind == "clocks":  # as the reader gives a label file whose times are all off
        offset = random.uniform(-3, 3)
        sources = np.searchsorted(recording.times, recording.times + offset)
        labels = np.append(recording.labels, -1)[sources]
        labels[sources == 0] = -1
        plain = replace(recording, labels=labels)
        moved = bouts._replace(starts=bouts.starts - offset, ends=bouts.ends - offset)
        return replace(plain, unknown_offset=True, label_intervals=moved), plain
    rough = RoughLabels(
        bouts.labels, random.uniform(bouts.starts, bouts.ends) if kind == "marks" else None
    )
    return replace(recording, labels=None, rough_labels=rough), replace(
        recording, labels=rough.guess(recording.times)
    )


def errors(data: str, names: list[str]) -> None:
    """The default model's error by time on every third subject, after training on the others."""
    found = []
    for name in names:
        recordings = list(SETS[name](data))
        tested = natural_order(recording.subject for recording in recordings)[2::3]
        training, test = (
            [r for r in recordings if (r.subject in tested) == side] for side in (False, True)
        )
        versions = [training]
        for kind in KINDS:
            random = np.random.default_rng(0)
            versions += map(list, zip(*(weakened(r, kind, random) for r in training), strict=True))
        found.append([Recognizer.fit(one).evaluate(test).metrics["time_error"] for one in versions])
    titles = [
        "exact",
        *(title for kind, plain in KINDS.items() for title in (f"**{kind}**", plain)),
    ]
    ratios = np.exp(np.log(np.array(found) / np.array(found)[:, :1]).mean(0))
    rows = [
        [title, *(f"{error:.1f}" for error in column), f"{ratio:.2f}"]
        for title, column, ratio in zip(titles, np.transpose(found), ratios, strict=True)
    ]
    header = ["error by time, %", *(f"`{name}`" for name in names), "over exact"]
    publish("rough-labels.md", "errors", table(header, rows))


def alignment_time() -> None:
    """Posteriors of six activities with two states each, at a hop of 1.28 s."""
    graph, rows = ActivityGraph([2] * 6).requires_grad_(False), []
    for hours in (0.01, 1, 10):  # the first compiles
        steps, count = round(2812 * hours), round(300 * hours)
        bouts = np.cumsum(np.random.default_rng(0).integers(1, 6, count)) % 6
        truth = torch.from_numpy(bouts[np.arange(steps) * count // steps])
        scores = torch.randn(1, steps, 12) + 3 * (truth[:, None] == graph.owner)
        trellis, cells = Trellis(scores, *graph(), owner=graph.owner), []
        for marks in (None, [(np.arange(count) + 0.5) * steps // count]):
            tracemalloc.start()
            started = time.perf_counter()
            trellis.constrained(Transcript([bouts], marks)).posteriors()
            seconds, peak = time.perf_counter() - started, tracemalloc.get_traced_memory()[1]
            cells.append(f"{seconds:.2g} s, {peak / 1e6:,.0f} MB")
            tracemalloc.stop()
        rows.append([f"{hours} h, {count:,} bouts", *cells])
    publish("rough-labels.md", "time", table([machine(), "order", "marks"], rows[1:]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("sets", nargs="*", help=f"by default all: {', '.join(SETS)}")
    parser.add_argument("--only-time", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    alignment_time()
    if not arguments.only_time:
        errors(arguments.data, arguments.sets or list(SETS))
