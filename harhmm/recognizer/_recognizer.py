"""A trained recognizer of activities."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from torch import nn

from harhmm._errors import InputError, require_choice
from harhmm._files import PathLike
from harhmm._options import ReadOptions
from harhmm._progress import print_table
from harhmm._settings import from_preset
from harhmm.adaptation import _methods
from harhmm.adaptation._community import Community
from harhmm.adaptation._map import is_gaussian
from harhmm.adaptation._settings import METHODS, AdaptSettings
from harhmm.data._bouts import Bouts
from harhmm.data._reading import read_all, read_recordings
from harhmm.data._subjects import Subjects
from harhmm.data._windows import Windows, activities_in
from harhmm.features import FeatureExtractor, training_corpus
from harhmm.features._extractor import Extractor
from harhmm.models._spec import TARGET
from harhmm.recognizer import _days, _model_file
from harhmm.recognizer._pipeline import Pipeline
from harhmm.recognizer._stream import Stream
from harhmm.recognizer._timeline import Decoded
from harhmm.training._recipe import Recipe

if TYPE_CHECKING:
    from harhmm.evaluation import Evaluation


class Recognizer:
    """Turns recordings into activity segments. Make one with `fit` or `load`.

    Wherever a method takes `data`, that is a `Recording`, anything that `read_recording` reads, or
    several of those.

    Example:
        >>> import harhmm
        >>> *others, new = list(harhmm.datasets.watch())[:5]
        >>> recognizer = harhmm.Recognizer.fit(others, "lda", features="basic")
        >>> list(recognizer.predict(new))
        ['start', 'end', 'activity', 'confidence']
    """

    def __init__(self, _pipeline: Pipeline, /) -> None:
        self._pipeline = _pipeline

    @property
    def activities(self) -> tuple[str, ...]:
        """The names that it can answer."""
        return self._pipeline.activities

    @property
    def model(self) -> nn.Module:
        """Maps features to log emissions; its `emission` is one of `harhmm.emissions`, or yours."""
        return self._pipeline.model

    @property
    def channels(self) -> tuple[str, ...]:
        """What it reads, by name."""
        return self._pipeline.extractor.channels

    @property
    def units(self) -> tuple[str, ...]:
        """The units to which it converts its channels."""
        return self._pipeline.extractor.units

    @property
    def rate_hz(self) -> float:
        """The rate to which it resamples."""
        return self._pipeline.extractor.rate_hz

    @property
    def transition(self) -> pd.DataFrame:
        """The chance of each activity (a column) in the window after another (a row)."""
        chances = self._pipeline.model.graph.between_activities().cpu().numpy()
        return pd.DataFrame(chances, self.activities, self.activities)

    def __repr__(self) -> str:
        facts = (f"  {name}: {text}" for name, text in self._pipeline.facts().items())
        return "\n".join(["Recognizer", *facts])

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return str(pd.Series(self._pipeline.facts(), name="Recognizer").to_frame().to_html())

    @classmethod
    def fit(
        cls,
        data: Any,
        model: str = "hmm_mmie",
        *,
        features: str | Mapping[str, Any] | FeatureExtractor = "auto",
        seed: int = 0,
        trainer: Mapping[str, Any] | None = None,
        progress: bool = False,
        **changes: Any,
    ) -> "Recognizer":
        """Train on labelled recordings.

        Args:
            data: labelled recordings.
            model: a preset, as in `model=...` on the command line.
            features: a preset; changes to the preset "auto"; or a `FeatureExtractor`.
            seed: the same seed and threads give the same model.
            progress: whether to show progress bars, and what training chose.
            trainer: arguments of `lightning.Trainer`.
            changes: keys of the model's section, such as `states=3` or `mmie={"boost": 1.0}`.
                `emission` may be a class, or a module, such as a pretrained network, which is
                copied. It has an output for each state, in the order of the activities' names.

        Returns:
            The trained recognizer.
        """
        from harhmm.training._fit import fit
        from harhmm.training._runner import Runner

        if isinstance(changes.get("emission"), type | nn.Module):
            changes["emission"] = {TARGET: changes["emission"]}
        recipe = from_preset(Recipe, "model", model, changes)
        runner = Runner(dict(trainer or {}), show=progress)
        chosen = features if isinstance(features, FeatureExtractor) else FeatureExtractor(features)
        recordings = list(Subjects().watch(read_recordings(data)))
        rate = recordings[0].rate_hz if recordings else 1.0
        extractor = Extractor._from_settings(chosen.settings)
        extractor = extractor._for_bouts(map(Bouts.of, recordings), rate)
        corpus = training_corpus(recordings, extractor, cached=False)
        del recordings
        trained, activities, history = fit(corpus, recipe, seed, runner)
        pipeline = Pipeline(extractor, trained.cpu(), activities, recipe)
        if progress:
            print_table("Chosen in training", pipeline.choices(history))
        return cls(pipeline)

    def save(self, path: PathLike) -> None:
        """Write all that prediction and adaptation need to one safetensors file, atomically.

        Args:
            path: the file to write.
        """
        _model_file.save(self._pipeline, path)

    @classmethod
    def load(cls, path: PathLike, classes: Iterable[type | nn.Module] = ()) -> "Recognizer":
        """Read a model file, which runs no code.

        Args:
            path: the file, or a run's folder.
            classes: the class of your own emission, if the model has one; or a module of that
                architecture, if it was trained from an instance.

        Returns:
            The recognizer.
        """
        return cls(_model_file.load(path, classes))

    def predict(
        self,
        data: Any,
        *,
        windows: bool = False,
        unknown: bool = False,
        unworn: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Find the segments of each activity.

        For several recordings there are also the columns `recording` and `subject`.

        Args:
            data: what to recognise.
            windows: give a row for each window instead.
            unknown: answer "unknown" for windows that are far from all training data.
            unworn: answer "unworn" where the device lay still for an hour or more.
            options: for reading, as in `read_recording`.

        Returns:
            A table of `start, end, activity, confidence`, in the recording's own time.
        """
        return self._pipeline.timeline(self._decoded(data, unknown, unworn, options), windows)

    def _decoded(
        self, data: Any, unknown: bool, unworn: bool, options: dict[str, Any]
    ) -> list[tuple[Windows, Decoded]]:
        chosen = ReadOptions.of(options)
        if chosen.skip_unreadable:  # a file must be read to its end before it counts
            recordings: Any = ([recording] for recording in read_recordings(data, **options))
        else:
            recordings = read_all(data, chosen, whole=False, labelled=False)
        return [self._pipeline.decode_pieces(pieces, unknown, unworn) for pieces in recordings]

    def summary(self, data: Any, *, unknown: bool = False, **options: Any) -> pd.DataFrame:
        """Predict, and add up the minutes of each day.

        Args:
            data: recordings of days of wear.
            unknown: as in `predict`.
            options: for reading, as in `read_recording`.

        Returns:
            A row for each `day`, with the minutes `worn` and `unworn`, and those of each activity.
        """
        days = self._pipeline.days(self._decoded(data, unknown, True, options))
        return _days.summary(days, self.activities)

    def evaluate(self, data: Any, **options: Any) -> "Evaluation":
        """Decode labelled recordings, and compare.

        Args:
            data: labelled recordings.
            options: for reading, as in `read_recording`.

        Returns:
            The answers beside the truth, with their `metrics`.
        """
        from harhmm.evaluation import Evaluation

        pipeline = self._pipeline
        corpus = pipeline.corpus(read_recordings(data, **options), any_length=True)
        decoded = list(map(pipeline.decode, corpus))
        tables = (
            pd.concat(map(table, corpus, decoded), ignore_index=True)
            for table in (pipeline.beside_truth, pipeline.seconds_beside_truth)
        )
        return Evaluation(*tables)

    def adapt(
        self,
        data: Any,
        method: str | None = None,
        *,
        community: Any = None,
        seed: int = 0,
        read_options: Mapping[str, Any] | None = None,
        **changes: Any,
    ) -> "Recognizer":
        """Fit the model to one wearer, on the device where `model` is.

        Args:
            data: the wearer's recordings.
            seed: for whatever the method draws.
            method: "map", "unsupervised", "online", "community" or "self_training". By default
                "map" if there are labels, and else "unsupervised".
            community: other wearers' labelled recordings, for the last two methods.
            read_options: for reading, as in `read_recording`.
            changes: keys of the `adapt` section, such as `prior_weight`.

        Returns:
            A new recognizer; this one stays as it is.
        """
        pipeline, options = self._pipeline, read_options or {}
        corpus = pipeline.corpus(read_recordings(data, **options))
        method = method or ("map" if activities_in(corpus) else "unsupervised")
        require_choice("method", method, METHODS[1:])
        chosen = from_preset(AdaptSettings, "adapt", method, changes)
        chosen.require_effect(is_gaussian(pipeline.model))
        if "curves" in changes:
            raise InputError("adapt.curves need test subjects; use them with harhmm train")
        if "fraction" in changes:
            corpus = _methods.first_share(corpus, chosen.share)
        if method in ("unsupervised", "self_training"):
            corpus = _methods.unlabelled(corpus)
        corpus = [pipeline.relabelled(windows) for windows in corpus]
        others = None
        if method in _methods.NEED_COMMUNITY and community is not None:
            theirs = pipeline.corpus(read_recordings(community, **options))
            theirs = [windows.relabelled(self.activities) for windows in theirs]
            size = pipeline.recipe.sample_windows
            others = Community(pipeline.model, theirs, size, chosen.max_clusters, seed)
        model = _methods.adapted(pipeline.model, corpus, chosen, pipeline.recipe, seed, others)
        return Recognizer(pipeline.with_model(model))

    def stream(
        self,
        delay: float | None = None,
        *,
        rate_hz: float | None = None,
        adapt: bool | Mapping[str, Any] = False,
        unknown: bool = False,
        resume: PathLike | None = None,
    ) -> "Stream[Recognizer]":
        """Make a decoder for samples as they come.

        Args:
            delay: the most seconds that may pass between a moment and the answer for it. By
                default 5, or the least that longer windows allow.
            rate_hz: of samples that come without times; by default the model's.
            adapt: whether to adapt online, or keys of `adapt=online` to do it with.
            unknown: as in `predict`.
            resume: a file from `Stream.save`; its settings replace the others.

        Returns:
            The stream, to `push` samples into.
        """
        if resume is not None:
            return Stream._resumed(self._pipeline, resume, Recognizer)
        online = None
        if adapt is not False:
            online = from_preset(AdaptSettings, "adapt", "online", {} if adapt is True else adapt)
            online.require_effect(gaussian=True)
            if online.share < 1:
                raise InputError("a stream has no end, so adapt.fraction cannot apply")
        return Stream(self._pipeline, delay, rate_hz, online, unknown, Recognizer)
