"""Recognise activities while the samples arrive."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import compress
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd
import torch

from harhmm import storage
from harhmm._errors import InputError, counted, require_range
from harhmm._io.files import PathLike
from harhmm._types import Array
from harhmm.adaptation import AdaptSettings, online_estimator
from harhmm.encoders import ByWindow, ChunkedEncoder
from harhmm.features import Framer, Frames, framer_for, window_features
from harhmm.inference import FixedLagSmoother
from harhmm.models import (
    classifiers_of,
    emission_of,
    members_hmm,
    projection_of,
    scores_with_emission,
)
from harhmm.recognizer._confidence import confidence
from harhmm.recognizer._intake import Intake
from harhmm.recognizer._pipeline import Pipeline
from harhmm.recognizer._timeline import Decoded, table
from harhmm.training import score_windows, uses_context

_Recognizer = TypeVar("_Recognizer")
_DEFAULT_DELAY_S = 5.0
_PUSH_SAMPLES = 1 << 16
_Answers = tuple[Array, Array, Array, Array]  # starts, activities, confidence, posteriors


def _reader_of_sequences(pipeline: Pipeline) -> str:
    """Name the member whose scores depend on neighbouring windows."""
    for name in classifiers_of(pipeline.hmm):
        if uses_context(members_hmm(pipeline.hmm, [name]), pipeline.n_features):
            return f"the member {name!r}"
    return type(emission_of(pipeline.hmm)).__name__


class Stream(Generic[_Recognizer]):
    """From `Recognizer.stream`. The answers do not depend on how the samples are split into chunks.

    Attributes:
        delay: the most seconds from a moment to the answer for it: no more than was asked for.

    Examples:
        >>> import harhmm
        >>> *others, new = list(harhmm.datasets.watch())[:5]
        >>> recognizer = harhmm.Recognizer.fit(others, "lda", features="basic")
        >>> stream = recognizer.stream()
        >>> len(stream.push(new.samples[:100])), len(stream.push(new.samples[100:1000])) > 0
        (0, True)
    """

    def __init__(
        self,
        pipeline: Pipeline,
        delay: float | None,
        rate_hz: float | None,
        online: AdaptSettings | None,
        unknown: bool,
        recognizer: Callable[[Pipeline], _Recognizer],
        state: tuple[storage.Tensors, dict[str, Any]] | None = None,
    ) -> None:
        self._recognizer = recognizer
        self._pipeline, self._extractor = pipeline, pipeline.extractor
        if self._extractor.bank is None:
            raise InputError(
                "this model reads ready-made features, not samples, so it cannot stream"
            )
        if pipeline.reads_whole_sequences:
            name = _reader_of_sequences(pipeline)
            raise InputError(f"{name} reads whole sequences, so it cannot stream; use predict")
        encoder = pipeline.encoder
        if encoder is not None and encoder.context is None:
            name = type(encoder.encoder).__name__
            raise InputError(f"{name} reads whole sequences, so it cannot stream; use predict")
        # A window answers for the hop around its centre, and resampling looks a little ahead.
        hop = self._extractor.hop_s
        resampling = framer_for(self._extractor, 0.75 * self._extractor.rate_hz).latency_s
        least = (self._extractor.window_s + hop) / 2 + self._extractor.margin_s + resampling
        least += 0 if encoder is None else encoder.context * hop
        shortest = math.ceil(least * 100) / 100
        delay = max(_DEFAULT_DELAY_S, shortest) if delay is None else delay
        require_range("delay", delay, shortest, 3600)
        require_range("rate_hz", 1 if rate_hz is None else rate_hz, 1e-3, 1e6)
        lag = int((delay - least) / hop)
        self.delay = least + lag * hop
        self._settings = {"delay": delay, "online": online and asdict(online), "unknown": unknown}
        # In float64 the size of a batch changes no digit that is shown.
        self._hmm = copy.deepcopy(pipeline.hmm).cpu().double().requires_grad_(False).eval()
        self._encoder = (
            None if encoder is None else ChunkedEncoder(cast(ByWindow, self._hmm.encoder))
        )
        self._unencoded = np.empty(0)  # the starts of the windows that wait for their context
        self._estimator = None if online is None else online_estimator(self._hmm, online)
        self._intake = Intake(self._extractor, rate_hz)
        self._smoother = FixedLagSmoother(*self._hmm.chain(), lag)
        self._framer: Framer | None = None
        self._waiting = np.empty((0, 2))  # the start and the novelty of each undecided window
        self._nothing = (self._intake.clock, self._table([]))
        if state is not None:
            self._restore(*state)

    def __repr__(self) -> str:
        return (
            f"<Stream: answers within {self.delay:.2f} s{', adapting' if self._estimator else ''}>"
        )

    def push(self, samples: Any, times: Any = None) -> pd.DataFrame:
        """Take the next samples.

        Args:
            samples: an array [sample, channel] in the order of `Recognizer.channels`; or a
                DataFrame or a `Recording`, whose channels are matched by name.
            times: in seconds, unless the samples bring theirs. Without any, no gap can be seen.

        Returns:
            A table of `start, end, activity, confidence` for the windows now decided.
        """
        return self._advance(*self._intake.read(samples, times))

    def flush(self) -> pd.DataFrame:
        """Decide the remaining windows. Later samples start afresh, as after a gap.

        Returns:
            Their table, as from `push`.
        """
        table = self._advance(np.empty(0), self._intake.samples[:0], closing=True)
        self._note_dropped()
        return table

    def _note_dropped(self) -> None:
        if count := self._intake.dropped:
            warnings.warn(f"stream: {counted(count)} late or repeated, left out", stacklevel=3)
        self._intake.dropped = 0

    def _advance(self, times: Array | None, samples: Array, closing: bool = False) -> pd.DataFrame:
        answers: list[_Answers] = []
        for run_times, run, reset in self._intake.take(times, samples, closing):
            framer = self._framer = self._framer or framer_for(
                self._extractor, self._intake.rate_hz or 1
            )
            answers += map(self._decide, framer.close() if reset else ())
            for at in range(0, len(run), _PUSH_SAMPLES):
                frames = framer.push(
                    run_times[at : at + _PUSH_SAMPLES], run[at : at + _PUSH_SAMPLES]
                )
                answers += [
                    self._decide(f) for f in frames if len(f.starts) or f.closes_at is not None
                ]
        if closing and self._framer:
            answers += map(self._decide, self._framer.close())
        if answers:
            return self._table(answers)
        # Most calls decide nothing, and copying an empty table is quicker than making one.
        if self._nothing[0] is not self._intake.clock:
            self._nothing = (self._intake.clock, self._table([]))
        return self._nothing[1].copy()

    def _features(self, frames: Frames) -> tuple[Array, Frames]:
        """Return the features that are due, and the frames that they belong to."""
        features = np.empty(0)
        if len(frames.starts):
            device = self._extractor.module_device(math.inf)  # the kernels have the least latency
            features = window_features(self._extractor, frames.windows, device)
            features = self._pipeline.filled(features)
        if frames.opens and np.any(lost := np.isnan(frames.windows[:1, :, 0])):
            names = ", ".join(compress(self._extractor.channels, lost[0]))
            warnings.warn(
                f"stream: lacks {names}; the other sensors answer, less surely", stacklevel=1
            )
        if self._encoder is None:
            return features, frames
        opens, starts = not self._encoder.n_done, np.concatenate([self._unencoded, frames.starts])
        features = self._encoder.push(
            torch.from_numpy(features), frames.closes_at is not None
        ).numpy()
        self._unencoded = starts[len(features) :]
        return features, frames._replace(starts=starts[: len(features)], opens=opens)

    def _decide(self, frames: Frames) -> _Answers:
        scores = self._smoother.scores[:0]
        features, frames = self._features(frames)
        if len(frames.starts):
            projected = projection_of(self._hmm)(torch.from_numpy(features))
            if self._estimator:
                opens = (np.arange(len(projected)) == 0) & frames.opens
                emitted = torch.from_numpy(self._estimator.run(projected, opens)[0])
                scores = scores_with_emission(self._hmm, emitted, torch.from_numpy(features))
            else:
                scores = score_windows(self._hmm, features)
            scores = self._pipeline.weighted(scores)
            wanted = self._settings["unknown"]
            novel = (
                self._pipeline.novelty(projected).numpy() if wanted else np.zeros(len(projected))
            )
            self._waiting = np.concatenate([self._waiting, np.stack([frames.starts, novel], 1)])
        states = self._smoother.push(scores, frames.closes_at is not None)
        posteriors = (states @ self._hmm.transitions.membership()).clamp(max=1)
        best = posteriors.max(1)
        (starts, novel) = self._waiting[: len(states)].T
        self._waiting = self._waiting[len(states) :]
        return (
            starts,
            np.where(novel, -1, best.indices),
            np.where(novel, 0, confidence(best.values, self._pipeline.calibration)),
            posteriors.numpy(),
        )

    def _table(self, answers: list[_Answers]) -> pd.DataFrame:
        no_posteriors = np.empty((0, len(self._pipeline.activities)))
        columns = zip(
            (np.empty(0), np.empty(0, int), np.empty(0), no_posteriors), *answers, strict=True
        )
        starts, activities, confidences, posteriors = map(np.concatenate, columns)
        shown = posteriors.round(8) if self._pipeline.probabilities else None
        return table(
            self._intake.clock,
            self._pipeline.activities,
            starts,
            starts + self._extractor.window_s,
            Decoded(activities, confidences, None, shown),
        )

    def adapted(self) -> _Recognizer:
        """Take what online adaptation has learned so far.

        Returns:
            A `Recognizer`; without adaptation, one like that which made the stream.
        """
        pipeline = self._pipeline.answering(class_weights=None, probabilities=False)
        if self._estimator is None:
            return self._recognizer(pipeline)
        hmm = self._estimator.model().float().requires_grad_(True)
        return self._recognizer(replace(pipeline, hmm=hmm))

    def save(self, path: PathLike) -> None:
        """Write the state, from which `Recognizer.stream(resume=path)` goes on exactly.

        Args:
            path: the file to write.
        """
        self._note_dropped()
        parts: dict[str, dict[str, Any]] = {
            "intake": {"times": self._intake.times, "samples": self._intake.samples},
            "framer": self._framer.state() if self._framer else {},
            "smoother": {
                name: getattr(self._smoother, name) for name in ("scores", "filtered", "prior")
            },
            "online": self._estimator.state() if self._estimator else {},
            "windows": {"waiting": self._waiting},
        }
        if self._encoder is not None:
            parts["encoder"] = {"rows": self._encoder.rows, "starts": self._unencoded}
        tensors = {
            f"{part}.{name}": torch.as_tensor(array)
            for part, arrays in parts.items()
            for name, array in arrays.items()
        }
        description = self._settings | {
            "model": self._pipeline.checksum(),
            "intake": self._intake.description(),
        }
        if self._pipeline.probabilities:
            description["probabilities"] = True
        if self._pipeline.log_weights is not None:
            tensors["log_weights"] = self._pipeline.log_weights
        storage.write(path, "stream", tensors, description)

    def _restore(self, tensors: storage.Tensors, saved: dict[str, Any]) -> None:
        def part(name: str) -> dict[str, Array]:
            keys = (key for key in tensors if key.startswith(f"{name}."))
            return {key.partition(".")[2]: tensors[key].numpy() for key in keys}

        checksum = self._pipeline.checksum()
        if saved["model"] not in (checksum, self._pipeline.former_checksums.get(checksum)):
            raise InputError("is the state of a stream with another model")
        self._intake.restore(saved["intake"], **part("intake"))
        self._waiting = part("windows")["waiting"]
        for name, array in part("smoother").items():
            setattr(self._smoother, name, torch.from_numpy(array))
        if part("framer"):
            self._framer = framer_for(self._extractor, saved["intake"]["rate_hz"])
            self._framer.restore(part("framer"))
        if self._encoder is not None:
            rows, self._unencoded = part("encoder")["rows"], part("encoder")["starts"]
            self._encoder.rows = torch.from_numpy(rows)
            self._encoder.n_done = len(rows) - len(self._unencoded)
        if self._estimator:
            self._estimator.restore(part("online"))


def resumed_stream(
    pipeline: Pipeline, path: PathLike, recognizer: Callable[[Pipeline], _Recognizer]
) -> Stream[_Recognizer]:
    """Go on from a file that `Stream.save` has written, with the settings in it."""
    with storage.read(path, "stream") as (tensors, saved, _):
        online = saved["online"] and AdaptSettings(**saved["online"])
        delay, unknown = saved["delay"], saved["unknown"]
        if pipeline.log_weights is None:
            pipeline = replace(pipeline, log_weights=tensors.get("log_weights"))
        if saved.get("probabilities"):
            pipeline = replace(pipeline, probabilities=True)
        return Stream(pipeline, delay, None, online, unknown, recognizer, (tensors, saved))
