"""What a `Recognizer` is made of, and the way from recordings to decoded windows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from harhmm._errors import InputError
from harhmm.data._recording import Array, Recording, with_units
from harhmm.data._wear import WearDetector
from harhmm.data._windows import Windows, activity_key
from harhmm.features._extractor import Extractor, collect
from harhmm.models._activity import ActivityModel
from harhmm.models._ragged import Ragged
from harhmm.recognizer._days import by_day
from harhmm.recognizer._scoring import seconds_beside_truth
from harhmm.recognizer._timeline import (
    Decoded,
    crossings,
    named,
    segment_table,
    spans,
    window_table,
)
from harhmm.training._batches import chunks, log_emissions
from harhmm.training._recipe import Recipe

_CHANNELS_SHOWN = 9


@dataclass(frozen=True)
class Pipeline:
    """Features, a model, the names of its activities, and the recipe that trained it."""

    extractor: Extractor
    model: ActivityModel
    activities: tuple[str, ...]
    recipe: Recipe

    def with_model(self, model: ActivityModel) -> "Pipeline":
        """The same around an adapted model."""
        return replace(self, model=model.eval())

    def facts(self) -> dict[str, str]:
        """A description for people."""
        extractor = self.extractor
        channels = with_units(extractor.channels, extractor.units)
        if len(channels) > _CHANNELS_SHOWN:
            channels[_CHANNELS_SHOWN:] = ["..."]
        rhythm = f"{extractor.window_s:g} s every {extractor.hop_s:g} s"
        if extractor.margin:
            rhythm += f", with {extractor.margin_s:g} s of context on either side"
        emission = f"{type(self.model.emission).__name__} emissions"
        emission += ", and a network" * self.model.has_network
        return {
            "activities": ", ".join(self.activities),
            "channels": ", ".join(channels),
            "windows": f"{rhythm}, at {extractor.rate_hz:g} Hz",
            "model": f"{len(self.model.graph.owner)} states with {emission}",
        }

    def choices(self, history: Any) -> dict[str, str]:
        """What training decided by itself, in words."""
        return {"windows": self.facts()["windows"], **history.choices}

    def corpus(self, recordings: Iterable[Recording], any_length: bool = False) -> list[Windows]:
        """The windows of those recordings that have any; at least one must."""
        corpus = [
            self.extractor.windows(recording, any_length=any_length) for recording in recordings
        ]
        if not corpus:
            raise InputError("there is no recording")
        if not any(map(len, corpus)):
            raise self._too_short(corpus[0].name)
        return [windows for windows in corpus if len(windows)]

    def _too_short(self, name: str) -> InputError:
        return InputError(
            f"{name}: is shorter than the model's window of {self.extractor.window_s:g} s, "
            "or has no such stretch without a gap"
        )

    def relabelled(self, windows: Windows) -> Windows:
        """With labels that count the model's activities. Any other activity is refused."""
        known = windows.relabelled(self.activities)
        if (lost := windows.labelled & ~known.labelled).any():
            name = windows.activities[windows.labels[lost.argmax()]]
            raise InputError(
                f"{windows.name}: the model does not know the activity {name!r}; "
                f"it knows {', '.join(self.activities)}"
            )
        return known

    def decode(self, windows: Windows) -> Decoded:
        """From their features."""
        return self._decode(log_emissions(self.model, windows), windows)

    def _decode(self, scores: torch.Tensor, windows: Windows) -> Decoded:
        lengths = torch.from_numpy(windows.lengths).to(scores.device)
        return self.calibrated(*self.model.decode_scores(scores, lengths))

    def calibrated(self, answers: torch.Tensor, posteriors: torch.Tensor) -> Decoded:
        """The answers [window] with their confidence, from posteriors [window, activity]."""
        answers, posteriors = answers.to(self.model._device), posteriors.to(self.model._device)
        confidence = self.model.confidence(posteriors.gather(1, answers[:, None])[:, 0])
        codes = answers.cpu().numpy()
        changes = crossings(codes, posteriors.double().cpu().numpy()) if self.recipe.tune else None
        return Decoded(codes, confidence.cpu().numpy(), changes)

    @torch.no_grad()
    def decode_pieces(
        self, pieces: Iterable[Recording], unknown: bool, unworn: bool = False
    ) -> tuple[Windows, Decoded]:
        """Decode one recording of any length. Only a sequence network holds all its features."""
        about: dict[str, Any] = {}
        wear = WearDetector()

        def watched() -> Iterator[Recording]:
            for piece in pieces:
                about.update(name=piece.name, subject=piece.subject, clock=piece.clock)
                if unworn:
                    wear.add(piece)
                yield piece

        blocks = self.extractor.blocks(watched(), any_length=True)
        windows = collect(
            (self._scores(rows, unknown), starts, ends) for rows, starts, ends in blocks
        )
        if not len(windows):
            raise self._too_short(about["name"])
        scores = torch.from_numpy(windows.features).to(self.model.calibration.device)
        scores = scores[:, :-1] if unknown else scores
        if self.model.needs_sequences:
            lengths = torch.from_numpy(windows.lengths).to(scores.device)
            scores = self.model.emit(scores, Ragged(lengths))
        decoded = self._decode(scores, windows)
        if unknown:
            novel = windows.features[:, -1] > 0
            decoded.activities[novel], decoded.confidence[novel] = -1, 0
        if unworn:
            still = wear.unworn(windows.starts + self.extractor.window_s / 2)
            decoded.activities[still], decoded.confidence[still] = -2, 0
        return replace(windows, source=np.empty((len(windows), 0)), **about), decoded

    def _scores(self, features: Array, unknown: bool) -> Array:
        """The log emissions, or just the projected features if those need whole stretches.

        If `unknown`, a last column says whether the window is novel.
        """
        model, parts = self.model, []
        for inputs in map(model.inputs, chunks(model, features)):
            own = inputs if model.needs_sequences else model.emit(inputs)
            novel = [model.novelty(inputs[:, : model.n_projected])] if unknown else []
            parts.append(torch.column_stack([own, *novel]))
        return torch.cat(parts).cpu().numpy() if parts else features

    def timeline(
        self, results: Sequence[tuple[Windows, Decoded]], by_window: bool, named: bool = False
    ) -> pd.DataFrame:
        """Rows for segments or windows. If `named`, or for several recordings, they say whose."""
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
        """The segments, cut at midnight. For several recordings, they say whose they are."""
        tables = []
        for windows, decoded in results:
            starts, ends, segments = spans(windows, self.extractor, decoded)
            table = by_day(windows.clock, starts, ends, named(self.activities, segments.activities))
            whose = {"recording": windows.name, "subject": windows.subject}
            tables.append(table.assign(**whose) if len(results) > 1 else table)
        return pd.concat(tables, ignore_index=True)

    def seconds_beside_truth(self, windows: Windows, decoded: Decoded) -> pd.DataFrame:
        """The table of time that an `Evaluation` takes."""
        return seconds_beside_truth(windows, self.extractor, self.activities, decoded)

    def beside_truth(self, windows: Windows, decoded: Decoded) -> pd.DataFrame:
        """The rows that an `Evaluation` takes; `truth` is None where a window is not scored."""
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
