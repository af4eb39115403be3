"""`harhmm check`: does this machine give the right answers, and how fast?"""

import math
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from torch import Tensor, nn

from harhmm._config.settings import from_preset
from harhmm._config.targets import as_spec
from harhmm._errors import InputError, counted, first_line
from harhmm._torch.devices import synchronize
from harhmm._version import __version__
from harhmm.data import Recording
from harhmm.experiments import _cluster, _launch
from harhmm.experiments._kernel_checks import check_kernels, check_transcripts
from harhmm.features import FeatureExtractor, training_corpus
from harhmm.recipes import Recipe
from harhmm.recognizer import Recognizer, train_pipeline
from harhmm.training import ProcessGroup, Runner

STATES = (3, 20, 72, 128)
_LIBRARIES = ("torch", "triton", "lightning", "numba", "numpy")
_MAX_ERROR = 10.0  # percent; a sound model makes almost none on these recordings
_ALL_REDUCE_VALUES, _ALL_REDUCE_ROUNDS = 1 << 20, 10


class _Recurrent(nn.Module):
    """Takes cuDNN's path on a GPU, whose rules differ from those of the other layers."""

    def __init__(self, n_states: int, n_features: int) -> None:
        super().__init__()
        self.gru, self.head = nn.GRU(n_features, 16, batch_first=True), nn.Linear(16, n_states)

    def forward(self, features: Tensor) -> Tensor:
        scores: Tensor = self.head(self.gru(features.nan_to_num(0.0))[0])
        return scores.log_softmax(-1)


_SHORT = {"refit": False, "batch_windows": 128, "piece_windows": 32}
_NETWORK = {"network": {"most_steps": 60}}
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "hmm_mmie": ("hmm_mmie", _NETWORK),
    "hmm_conv": ("hmm_conv", _NETWORK | {"encoder_training": {"steps": 24, "crops": 8}}),
    "a GRU": ("hmm_neural", {"emission": as_spec(_Recurrent)}),
}


def _recording(subject: int) -> Recording:
    """Make three minutes of three activities, each with its own tilt and rhythm."""
    random, times = np.random.default_rng(subject), np.arange(4500) / 25
    labels = (times // 15).astype(int) % 3
    samples = np.stack([np.sin(labels), np.zeros(len(times)), np.cos(labels)], 1)
    samples += (0.2 * labels * np.sin(2 * np.pi * labels * times))[:, None]
    samples += random.normal(0, 0.05, samples.shape) + random.normal(0, 0.03, 3)
    channels, activities = ("acc_x", "acc_y", "acc_z"), ("sit", "walk", "run")
    about = channels, ("g",) * 3, labels, activities, str(subject), f"wearer {subject}"
    return Recording(samples.astype(np.float32), times, 25.0, *about)


class _StepTimes(pl.Callback):
    """Measures the seconds of each training step, with a list for each stage."""

    def __init__(self) -> None:
        self.stages: list[list[float]] = []

    def on_train_start(self, *_: Any) -> None:
        self.stages.append([])

    def on_train_batch_start(self, _: Any, module: Any, *__: Any) -> None:
        synchronize(module.device)
        self._started = time.perf_counter()

    def on_train_batch_end(self, _: Any, module: Any, *__: Any) -> None:
        synchronize(module.device)
        self.stages[-1].append(time.perf_counter() - self._started)


def _train(model: str, device: torch.device, group: ProcessGroup) -> tuple[dict[str, float], str]:
    """Return each stage's last loss, and its milliseconds a step in words."""
    preset, changes = MODELS[model]
    recipe, timer = from_preset(Recipe, "model", preset, _SHORT | changes), _StepTimes()
    *training, new = map(_recording, range(5))
    extractor = FeatureExtractor({"window_s": 2.0, "overlap": 0.5, "copies": 0})
    extractor.with_samples = bool(recipe.encoder)
    corpus = training_corpus(training, extractor, cached=False, seconds=0, device=device)
    runner = Runner({"max_epochs": 3, "callbacks": [timer]}, group=group, device=device)
    pipeline, log = train_pipeline(extractor, corpus, recipe, 0, runner)
    if not (error := Recognizer(pipeline).evaluate(new).metrics["arer"]) < _MAX_ERROR:
        raise AssertionError(f"on {device} the model errs on {error:.0f}% of easy windows")
    stages = {name.removeprefix("validation_"): rows for name, rows in log["stages"].items()}
    medians = (1e3 * np.median(seconds) for seconds in timer.stages)
    text = ", ".join(f"{name} {ms:.1f}" for name, ms in zip(stages, medians, strict=True))
    return {name: rows[-1]["loss"] for name, rows in stages.items()}, f"{device.type}: {text}"


def check_training(model: str, device: torch.device, group: ProcessGroup) -> str:
    """Train in all processes on their devices, and compare with one process on the CPU."""
    losses, text = _train(model, device, group)
    if device.type == "cpu" and group.size == 1:
        return f"ms a step on {text}"
    expected, plain_text = _train(model, torch.device("cpu"), ProcessGroup())
    for stage, loss in expected.items():
        # Rounding differs between devices, and training amplifies that.
        if not math.isclose(losses[stage], loss, rel_tol=0.2, abs_tol=0.05):
            raise AssertionError(f"{stage} ends at a loss of {losses[stage]:.3g}, not {loss:.3g}")
    return f"ms a step on {text}; alone on {plain_text}"


def check_all_reduce(device: torch.device, group: ProcessGroup) -> str:
    """Add up a tensor over the processes, as each step does with its gradients."""
    if group.size == 1:
        return "not needed in one process"
    seconds = []
    for _ in range(_ALL_REDUCE_ROUNDS):
        values = torch.full((_ALL_REDUCE_VALUES,), group.rank + 1.0, device=device)
        synchronize(device)
        started = time.perf_counter()
        torch.distributed.all_reduce(values)
        synchronize(device)
        seconds.append(time.perf_counter() - started)
    if not (values == group.size * (group.size + 1) / 2).all():
        raise AssertionError("the sum is wrong")
    return f"{1e3 * np.median(seconds):.2f} ms for 4 MB over {torch.distributed.get_backend()}"


def _versions(device: torch.device, group: ProcessGroup) -> str:
    found = [f"harhmm {__version__}", f"Python {platform.python_version()}"]
    found += [f"{n} {own.version}" for n in _LIBRARIES for own in metadata.distributions(name=n)]
    name = f"{platform.machine()}, {counted(torch.get_num_threads(), 'thread')}"
    if device.type == "cuda":
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        name = f"{torch.cuda.get_device_name(device)}, {toolkit}"
    return f"{', '.join(found)}\n{group.size} x {device.type} ({name})"


def _checks(device: torch.device, group: ProcessGroup) -> Iterator[tuple[str, Callable[[], str]]]:
    for states in STATES:
        yield f"kernels, {states} states", partial(check_kernels, states, device)
    yield "transcripts", partial(check_transcripts, STATES, device)
    yield "all-reduce", partial(check_all_reduce, device, group)
    for model in MODELS:
        yield f"training {model}", partial(check_training, model, device, group)


def _trainer_arguments(device: str, devices: int | None) -> dict[str, Any]:
    """Describe the processes that a launcher has started, or those that the user asks for."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = device.partition(":")
    if kind not in ("cpu", "cuda", "mps") or not (index.isdecimal() or kind == device):
        raise InputError(f"--device takes cpu, cuda, cuda:1 or mps, not {device!r}")
    nodes, tasks_per_node = _launch.launched_shape()
    count = tasks_per_node if devices is None else devices
    if index and (kind == "cpu" or count > 1):
        raise InputError(f"--device {device} names one GPU for one process; give --device {kind}")
    chosen = [int(index)] if index else count
    return {"accelerator": "cpu" if kind == "cpu" else "gpu", "devices": chosen, "num_nodes": nodes}


def check(device: str, devices: int | None, command: list[str]) -> bool:
    """Run every check in every process, print a line for each, and say whether all have passed."""
    process, passed = _launch.locate(_trainer_arguments(device, devices)), True
    with _cluster.process_group(process, command) as group:
        if not group.rank:
            print(_versions(process.device, group), flush=True)
        for title, run in _checks(process.device, group):
            if not passed and title.startswith("training"):
                break  # a process whose kernels fail would leave the others waiting
            try:
                failure, text = None, run()
            except Exception as error:  # a driver or a compiler can fail in any way
                if group.size > 1 and title.startswith("training"):
                    raise InputError(f"{title} FAILED: {first_line(error)}") from None
                failure, text = first_line(error) or type(error).__name__, ""
            found = enumerate(group.all_gather(failure))
            if failures := [f"in process {rank}: {own}" for rank, own in found if own is not None]:
                passed, text = False, failures[0]
            if not group.rank:
                print(f"{'FAILED' if failures else 'ok':<7}{title:<22}{text}", flush=True)
    return passed
