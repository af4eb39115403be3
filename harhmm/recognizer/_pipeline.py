"""What a `Recognizer` is made of, and the way from recordings to decoded windows."""

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from harhmm import storage
from harhmm._errors import InputError, OddSignalError
from harhmm._types import Array
from harhmm.data import (
    Recording,
    WearDetector,
    Windows,
    activity_key,
    with_units,
    without_flat_sensors,
)
from harhmm.encoders import ChunkedEncoder
from harhmm.features import (
    FeatureExtractor,
    collect,
    feature_blocks,
    leave_out,
    match_recording,
    no_windows,
    windows_of,
)
from harhmm.models import HMM, classifiers_of, emission_of, projection_of
from harhmm.recipes import Recipe
from harhmm.recognizer._confidence import UNCALIBRATED, NoveltyDetector, confidence
from harhmm.recognizer._operating_point import log_class_weights
from harhmm.recognizer._timeline import (
    Decoded,
    by_day,
    crossings,
    named,
    seconds_beside_truth,
    segment_table,
    spans,
    window_table,
)
from harhmm.training import chunks, encode_windows, score_windows, trellis_of, uses_context

_CHANNELS_SHOWN = 9
_MEMBERS = {"network": "a network", "head": "an encoder"}
_ROUNDING = 1e-13


def reads_rounding(hmm: HMM) -> bool:
    """Say whether the projection scales up a feature that is nothing but rounding noise."""
    width, deviation = map(projection_of(hmm).get_buffer, ("width", "deviation"))
    return bool((deviation * width.where(width > 0, 1) < _ROUNDING).any())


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
        log_weights: [activity], the logs of class weights for one prediction; they are not stored.
        probabilities: whether decoded windows keep their posteriors; not stored either.
    """

    extractor: FeatureExtractor
    hmm: HMM
    activities: tuple[str, ...]
    recipe: Recipe
    calibration: torch.Tensor = UNCALIBRATED
    novelty: NoveltyDetector = field(default_factory=NoveltyDetector)
    former_checksums: dict[str, str] = field(default_factory=dict)
    log_weights: torch.Tensor | None = None
    probabilities: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.extractor.reads_rounding = reads_rounding(self.hmm)  # which a pickle may lack

    def answering(self, class_weights: Mapping[str, float] | None, probabilities: bool) -> Self:
        """Return the same model with these two options of prediction."""
        logs = None if class_weights is None else log_class_weights(class_weights, self.activities)
        return replace(self, log_weights=logs, probabilities=probabilities)

    def weighted(self, scores: torch.Tensor) -> torch.Tensor:
        """Add any class weights of this prediction to log emissions [window, state]."""
        if self.log_weights is None:
            return scores
        owner = self.hmm.transitions.owner.cpu()
        return scores + self.log_weights[owner].to(scores.dtype).to(scores.device)

    @property
    def encoder(self) -> Any:
        """The model's `ByWindow`, or None."""
        return self.hmm.encoder

    def checksum(self) -> str:
        """Identify the model, for the state of a stream."""
        return storage.checksum(self.hmm.state_dict(), json.dumps(self.activities))

    @property
    def n_features(self) -> int:
        """The width of the rows that the members read, with any encoder's outputs."""
        width = len(projection_of(self.hmm).get_buffer("mean"))
        return width if self.encoder is None else width + int(self.encoder.n_outputs)

    @property
    def reads_whole_sequences(self) -> bool:
        """Whether a window's scores depend on its neighbours."""
        return uses_context(self.hmm, self.n_features)

    def filled(self, features: Array) -> Array:
        """Put the training data's typical values in place of a missing sensor's features.

        An encoder mixes all sensors, so it gets none of the samples of such a window.
        """
        if not (missing := np.isnan(features)).any():
            return features
        n_samples = 0 if self.encoder is None else self.encoder.n_channels * self.encoder.hop
        filled, count = np.array(features), features.shape[1] - n_samples
        typical = projection_of(self.hmm).typical_features.cpu().numpy()[:count]
        filled[:, :count] = np.where(missing[:, :count], typical, features[:, :count])
        filled[missing[:, count:].any(1), count:] = np.nan
        return filled

    def encode(self, windows: Windows) -> Windows:
        """Fill in and apply any encoder. All methods that take windows expect that."""
        if windows.missing and len(windows):
            windows = replace(windows, source=self.filled(windows.features), missing=())
        return encode_windows(self.hmm, windows) if len(windows) else windows

    def facts(self) -> dict[str, str]:
        """Describe the pipeline in words."""
        extractor = self.extractor
        channels = with_units(extractor.channels, extractor.units)
        if len(channels) > _CHANNELS_SHOWN:
            channels[_CHANNELS_SHOWN:] = ["..."]
        timing = f"{extractor.window_s:g} s every {extractor.hop_s:g} s"
        if extractor.margin:
            timing += f", with {extractor.margin_s:g} s of context on either side"
        members = [f"{type(emission_of(self.hmm)).__name__} emissions"]
        members += [_MEMBERS.get(name, f"the member {name!r}") for name in classifiers_of(self.hmm)]
        return {
            "activities": ", ".join(self.activities),
            "channels": ", ".join(channels),
            "windows": f"{timing}, at {extractor.rate_hz:g} Hz",
            "model": f"{self.hmm.n_states} states with {', and '.join(members)}",
        }

    def corpus(self, recordings: Iterable[Recording], any_length: bool = False) -> list[Windows]:
        """Compute the windows of each recording. One must have any; a note names the others."""
        corpus, odd, short = [], [], []
        for recording in map(without_flat_sensors, recordings):
            try:
                match = match_recording(self.extractor, recording, self.hmm.device)
                windows = windows_of(self.extractor, recording, any_length=any_length, match=match)
                corpus.append(windows)
                short += [] if len(corpus[-1]) else [self._too_short(recording.name)]
            except OddSignalError as error:
                corpus.append(no_windows(self.extractor, recording, error))
                odd.append(error)
        if not corpus:
            raise InputError("there is no recording")
        if not leave_out(odd, len(corpus)):
            raise odd[0]
        if not any(map(len, corpus)):
            raise short[0]
        for error_of_length in short:
            warnings.warn(f"{error_of_length}, so it is not used", stacklevel=1)
        return list(map(self.encode, corpus))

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
        if not len(windows):
            nothing = np.empty((0, len(self.activities))) if self.probabilities else None
            return Decoded(np.empty(0, np.int64), np.empty(0), None, nothing)
        return self._decode(score_windows(self.hmm, windows.features, windows.lengths), windows)

    def _decode(self, scores: torch.Tensor, windows: Windows) -> Decoded:
        trellis = trellis_of(self.hmm.transitions, self.weighted(scores), windows.lengths)
        return self.calibrated(*trellis.decode(self.hmm.decoder))

    def calibrated(self, answers: torch.Tensor, posteriors: torch.Tensor) -> Decoded:
        """Give the answers [window] a confidence, from the posteriors [window, activity]."""
        answers, posteriors = answers.cpu(), posteriors.cpu()
        answered = posteriors.gather(1, answers[:, None].clamp(min=0))[:, 0]
        codes, changes = answers.numpy(), None
        if self.recipe.boundaries == "crossing":
            changes = crossings(codes, posteriors.double().numpy())
        kept = posteriors.clamp(max=1).numpy() if self.probabilities else None
        return Decoded(codes, confidence(answered, self.calibration).numpy(), changes, kept)

    @torch.no_grad()
    def decode_pieces(
        self, pieces: Iterable[Recording], unknown: bool, unworn: bool = False
    ) -> tuple[Windows, Decoded]:
        """Decode one recording of any length. Only a sequence network holds all its features."""
        about: dict[str, Any] = {}
        wear, whole = WearDetector(), self.reads_whole_sequences
        projection, device = projection_of(self.hmm), self.hmm.device

        def watched() -> Iterator[Recording]:
            for piece in pieces:
                about.update(name=piece.name, subject=piece.subject, clock=piece.clock)
                if unworn:
                    wear.add(piece)
                yield without_flat_sensors(piece)

        def reduced(features: Array) -> Array:
            """Keep a block's scores, or its features if need be, and then any novelty flag."""
            if not len(features):
                return features
            kept = features if whole else score_windows(self.hmm, features).cpu().numpy()
            if not unknown:
                return kept
            flags = [self.novelty(projection(x)) for x in chunks(features, device)]
            return np.column_stack([kept, torch.cat(flags).cpu().numpy()])

        blocks = feature_blocks(self.extractor, watched(), any_length=True, model_device=device)
        if self.extractor.bank:
            blocks = ((self.filled(rows), starts, ends) for rows, starts, ends in blocks)
        if self.encoder is not None:
            blocks = _encoded(blocks, ChunkedEncoder(self.encoder))
        windows = collect((reduced(rows), starts, ends) for rows, starts, ends in blocks)
        if not len(windows):
            raise self._too_short(about["name"])
        kept = windows.features[:, :-1] if unknown else windows.features
        if whole:
            decoded = self.decode(replace(windows, source=kept))
        else:
            decoded = self._decode(torch.from_numpy(kept).to(device), windows)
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
            stretch=windows.opens.cumsum(), hop_s=self.extractor.hop_s
        )
