"""What a `Recognizer` is made of, and the way from recordings to decoded windows."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from harhmm import storage
from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data import Recording, WearDetector, Windows, activity_key, with_units
from harhmm.encoders import ChunkedEncoder
from harhmm.features import FeatureExtractor, collect
from harhmm.models import HMM, ActivityParts
from harhmm.recipes import Recipe
from harhmm.recognizer._calibration import UNCALIBRATED, confidence
from harhmm.recognizer._days import by_day
from harhmm.recognizer._novelty import NoveltyDetector
from harhmm.recognizer._scoring import seconds_beside_truth
from harhmm.recognizer._timeline import (
    Decoded,
    crossings,
    named,
    segment_table,
    spans,
    window_table,
)
from harhmm.training import chunks, encode_windows, score_windows, trellis_of, uses_context

_CHANNELS_SHOWN = 9


def _encoded(blocks: Iterable[Any], encoder: ChunkedEncoder) -> Iterator[Any]:
    """Encode blocks of features. The rows may lag their times, which `collect` allows."""
    for rows, starts, ends in blocks:
        stretches = torch.from_numpy(rows).tensor_split(np.searchsorted(starts, ends).tolist())
        parts = [encoder.push(part, n < len(ends)).cpu() for n, part in enumerate(stretches)]
        yield torch.cat([part for part in parts if len(part)] or parts[:1]).numpy(), starts, ends


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A feature extractor, an HMM, the names of its activities, and the recipe that trained it.

    Attributes:
        calibration: Platt's slope and intercept, which turn a posterior into a confidence.
        former_checksums: maps this model's `checksum` to the one that it had in an older format.
    """

    extractor: FeatureExtractor
    hmm: HMM
    activities: tuple[str, ...]
    recipe: Recipe
    calibration: torch.Tensor = UNCALIBRATED
    novelty: NoveltyDetector = field(default_factory=NoveltyDetector)
    former_checksums: dict[str, str] = field(default_factory=dict)

    @property
    def parts(self) -> ActivityParts:
        """The modules of the HMM by name."""
        return ActivityParts.of(self.hmm)

    def with_parts(self, parts: ActivityParts) -> "Pipeline":
        """Return this pipeline around an adapted model."""
        return replace(self, hmm=parts.to_hmm())

    def checksum(self) -> str:
        """Identify the model, for the state of a stream."""
        return storage.checksum(self.hmm.state_dict(), json.dumps(self.activities))

    @property
    def reads_whole_sequences(self) -> bool:
        """Whether a window's scores depend on its neighbours."""
        encoder, width = self.parts.encoder, len(self.parts.projection.get_buffer("mean"))
        return uses_context(self.hmm, width + (0 if encoder is None else encoder.n_outputs))

    def encode(self, windows: Windows) -> Windows:
        """Apply any encoder. All methods that take windows expect that to have been done."""
        return encode_windows(self.parts.encoder, windows)

    def facts(self) -> dict[str, str]:
        """Describe the pipeline in words."""
        extractor = self.extractor
        channels = with_units(extractor.channels, extractor.units)
        if len(channels) > _CHANNELS_SHOWN:
            channels[_CHANNELS_SHOWN:] = ["..."]
        timing = f"{extractor.window_s:g} s every {extractor.hop_s:g} s"
        if extractor.margin:
            timing += f", with {extractor.margin_s:g} s of context on either side"
        emission = f"{type(self.parts.emission).__name__} emissions"
        emission += ", and a network" * (self.parts.network is not None)
        emission += ", and an encoder" * (self.parts.encoder is not None)
        return {
            "activities": ", ".join(self.activities),
            "channels": ", ".join(channels),
            "windows": f"{timing}, at {extractor.rate_hz:g} Hz",
            "model": f"{self.hmm.n_states} states with {emission}",
        }

    def corpus(self, recordings: Iterable[Recording], any_length: bool = False) -> list[Windows]:
        """Compute the windows of those recordings that have any; at least one must."""
        corpus = [
            self.extractor._windows(recording, any_length=any_length) for recording in recordings
        ]
        if not corpus:
            raise InputError("there is no recording")
        if not any(map(len, corpus)):
            raise self._too_short(corpus[0].name)
        return [self.encode(windows) for windows in corpus if len(windows)]

    def _too_short(self, name: str) -> InputError:
        return InputError(
            f"{name}: is shorter than the model's window of {self.extractor.window_s:g} s, "
            "or has no such stretch without a gap"
        )

    def relabelled(self, windows: Windows) -> Windows:
        """Make the labels index the model's activities. Any other activity is refused."""
        known = windows.relabelled(self.activities)
        if (lost := windows.labelled & ~known.labelled).any():
            name = windows.activities[windows.labels[lost.argmax()]]
            raise InputError(
                f"{windows.name}: the model does not know the activity {name!r}; "
                f"it knows {', '.join(self.activities)}"
            )
        return known

    def decode(self, windows: Windows) -> Decoded:
        """Decode one recording from its features."""
        return self._decode(score_windows(self.hmm, windows.features, windows.lengths), windows)

    def _decode(self, scores: torch.Tensor, windows: Windows) -> Decoded:
        return self.calibrated(
            *trellis_of(self.hmm, scores, windows.lengths).decode(self.hmm.decoder)
        )

    def calibrated(self, answers: torch.Tensor, posteriors: torch.Tensor) -> Decoded:
        """Give the answers [window] a confidence, from the posteriors [window, activity]."""
        answers, posteriors = answers.cpu(), posteriors.cpu()
        answered = posteriors.gather(1, answers[:, None])[:, 0]
        codes, changes = answers.numpy(), None
        if self.recipe.boundaries == "crossing":
            changes = crossings(codes, posteriors.double().numpy())
        return Decoded(codes, confidence(answered, self.calibration).numpy(), changes)

    @torch.no_grad()
    def decode_pieces(
        self, pieces: Iterable[Recording], unknown: bool, unworn: bool = False
    ) -> tuple[Windows, Decoded]:
        """Decode one recording of any length. Only a sequence network holds all its features."""
        about: dict[str, Any] = {}
        wear, whole, parts = WearDetector(), self.reads_whole_sequences, self.parts

        def watched() -> Iterator[Recording]:
            for piece in pieces:
                about.update(name=piece.name, subject=piece.subject, clock=piece.clock)
                if unworn:
                    wear.add(piece)
                yield piece

        def reduced(features: Array) -> Array:
            """Keep a block's scores, or its features if need be, and then any novelty flag."""
            if not len(features):
                return features
            kept = features if whole else score_windows(self.hmm, features).cpu().numpy()
            if not unknown:
                return kept
            flags = [self.novelty(parts.projection(x)) for x in chunks(features, parts.device)]
            return np.column_stack([kept, torch.cat(flags).cpu().numpy()])

        blocks = self.extractor._blocks(watched(), any_length=True)
        if parts.encoder is not None:
            blocks = _encoded(blocks, ChunkedEncoder(parts.encoder))
        windows = collect((reduced(rows), starts, ends) for rows, starts, ends in blocks)
        if not len(windows):
            raise self._too_short(about["name"])
        kept = windows.features[:, :-1] if unknown else windows.features
        if whole:
            decoded = self.decode(replace(windows, source=kept))
        else:
            decoded = self._decode(torch.from_numpy(kept).to(parts.device), windows)
        if unknown:
            novel = windows.features[:, -1] > 0
            decoded.activities[novel], decoded.confidence[novel] = -1, 0
        if unworn:
            still = wear.unworn(windows.starts + self.extractor.window_s / 2)
            decoded.activities[still], decoded.confidence[still] = -2, 0
        return replace(windows, source=np.empty((len(windows), 0)), **about), decoded

    def timeline(
        self, results: Sequence[tuple[Windows, Decoded]], by_window: bool, named: bool = False
    ) -> pd.DataFrame:
        """Tabulate segments or windows; if `named` or of several recordings, with their source."""
        if not results:
            raise InputError("there is no recording to predict")
        tabulate = window_table if by_window else segment_table
        tables = []
        for windows, decoded in results:
            table = tabulate(windows, self.extractor, self.activities, decoded)
            if named or len(results) > 1:
                table = table.assign(recording=windows.name, subject=windows.subject)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def days(self, results: Sequence[tuple[Windows, Decoded]]) -> pd.DataFrame:
        """Tabulate the segments, cut at midnight; for several recordings, with their source."""
        tables = []
        for windows, decoded in results:
            starts, ends, segments = spans(windows, self.extractor, decoded)
            table = by_day(windows.clock, starts, ends, named(self.activities, segments.activities))
            source = {"recording": windows.name, "subject": windows.subject}
            tables.append(table.assign(**source) if len(results) > 1 else table)
        return pd.concat(tables, ignore_index=True)

    def seconds_beside_truth(self, windows: Windows, decoded: Decoded) -> pd.DataFrame:
        """Make the table of time that an `Evaluation` takes."""
        return seconds_beside_truth(windows, self.extractor, self.activities, decoded)

    def beside_truth(self, windows: Windows, decoded: Decoded) -> pd.DataFrame:
        """Make the rows that an `Evaluation` takes; `truth` is None for an unscored window."""
        table = window_table(windows, self.extractor, self.activities, decoded)
        spelling = {activity_key(name): name for name in self.activities}
        names = [spelling.get(activity_key(name), name) for name in windows.activities]
        labels = np.where(windows.visible, windows.labels, -1)
        table.insert(2, "truth", np.array([*names, None], object)[labels])
        table.insert(0, "recording", windows.name)
        table.insert(0, "subject", windows.subject)
        return table.rename(columns={"activity": "predicted"}).assign(
            stretch=windows.opens.cumsum()
        )
