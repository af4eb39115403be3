"""A trained recognizer of activities."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import nn

from harhmm._config.read_options import ReadOptions
from harhmm._config.settings import from_preset
from harhmm._errors import InputError, require_choice
from harhmm._io.files import PathLike
from harhmm._io.progress import print_table
from harhmm.adaptation import METHODS, AdaptSettings, first_share
from harhmm.data import (
    Bouts,
    KnownLayout,
    Recording,
    Subjects,
    activities_in,
    complete_windows,
    read_all,
    read_corpus,
)
from harhmm.features import (
    FeatureExtractor,
    complete_settings,
    extractor_with,
    preferring_layouts,
    training_corpus,
    typical_rate,
)
from harhmm.models import HMM, emission_of
from harhmm.recognizer import _timeline
from harhmm.recognizer._aligning import align
from harhmm.recognizer._model_file import load_pipeline, save_pipeline
from harhmm.recognizer._pipeline import Pipeline
from harhmm.recognizer._reliance import reliance
from harhmm.recognizer._stream import Stream, resumed_stream
from harhmm.recognizer._timeline import renamed, table
from harhmm.recognizer._training import recipe_for, train_pipeline
from harhmm.recognizer._view import EmissionView

if TYPE_CHECKING:
    from harhmm.evaluation import Evaluation

_ONNX_PACKAGES = ("onnx", "onnxruntime", "onnxscript")


def _exact(recording: Recording) -> Recording:
    if recording.rough_labels is not None or recording.unknown_offset:
        raise InputError(
            f"{recording.name}: its labels are rough; make exact ones with align first"
        )
    return recording


class Recognizer:
    """Turns recordings into activity segments. Make one with `fit` or `load`.

    Wherever a method takes `data`, that is a `Recording`, anything that `read_recording` reads, or
    several of those. A table with the header of a training file is read as that was.

    Examples:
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
    def hmm(self) -> HMM:
        """The whole model, from features to activities. Its `classify` gives the answers here.

        `hmm.emission` is a `WeightedSum` with the member "emission", and perhaps "network", "head"
        and "bias". A member that you add to it is adapted, streamed and saved with the others.
        """
        return self._pipeline.hmm

    @property
    def features(self) -> FeatureExtractor:
        """Computes the input of `hmm` from recordings, with labels that index `activities`."""
        extractor = copy.copy(self._pipeline.extractor)
        extractor.activities = self.activities
        return extractor

    @cached_property
    def model(self) -> nn.Module:
        """A view of `hmm` that maps features to its log emissions over `emission_scale`.

        Its `emission` is one of `harhmm.emissions`, or yours. `to(device)` moves the whole model.
        """
        return EmissionView(self.hmm)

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
        """The probability of each activity (a column) in the window after another (a row)."""
        with torch.no_grad():
            member = self.hmm.transitions.membership()
            between = (member / member.sum(0)).T @ self.hmm.transition @ member
        return pd.DataFrame(between.cpu().numpy(), self.activities, self.activities)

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
            model: the name of a preset, such as "hmm_mmie", "hmm_conv" or "hmm_paper".
            features: a preset; changes to the preset "auto"; or a `FeatureExtractor`, which is
                used as it is if it has been fitted.
            seed: the same seed and threads give the same model.
            progress: whether to show progress bars, and what training chose.
            trainer: arguments of `lightning.Trainer`.
            changes: keys of the model's section, such as `states=3` or `mmie={"boost": 1.0}`.
                `emission` may be a class, or a module, such as a pretrained network, which is
                copied. It has an output for each state, in the order of the activities' names.
                `transitions`, `objective`, `optimizer` and `scheduler` may be classes too, and
                `stages` a list of `harhmm.recipes.Stage`. `encoder` may be a class, a module, or
                the file of a model whose encoder is the start.

        Returns:
            The trained recognizer.
        """
        from harhmm.recipes import check_unread_arguments
        from harhmm.training import Runner, as_list, check_trainer_arguments

        if not isinstance(model, str):
            raise InputError(
                "Recognizer.fit takes recordings; for windows X and their labels y, use "
                "harhmm.WindowClassifier(rate_hz=50).fit(X, y)"
            )
        recipe = recipe_for(model, changes)
        check_trainer_arguments(trainer := dict(trainer or {}))
        check_unread_arguments(recipe, trainer)
        trackers = as_list(trainer.pop("logger", None))
        runner = Runner(trainer, trackers=trackers, show=progress)
        chosen = features if isinstance(features, FeatureExtractor) else FeatureExtractor(features)
        recordings = list(Subjects().watch(read_corpus(data, ReadOptions())))
        extractor = copy.copy(chosen)
        if recordings and not extractor.is_fitted:
            bouts, rate = map(Bouts.of, recordings), typical_rate([r.rate_hz for r in recordings])
            extractor = extractor_with(complete_settings(chosen.settings, bouts, rate))
        extractor.with_samples = bool(recipe.encoder)
        seconds = sum(len(recording) / recording.rate_hz for recording in recordings)
        corpus = training_corpus(
            recordings, extractor, cached=False, seconds=seconds, device=runner.home
        )
        del recordings
        pipeline, log = train_pipeline(extractor, corpus, recipe, seed, runner)
        pipeline.hmm.cpu()
        for tracker in trackers:
            tracker.finalize("success")
        if progress:
            print_table("Chosen in training", log["chosen"])
        return cls(pipeline)

    def save(self, path: PathLike) -> None:
        """Write all that prediction and adaptation need to one safetensors file, atomically.

        Args:
            path: the file to write.
        """
        save_pipeline(self._pipeline, path)

    def export(
        self,
        path: PathLike,
        *,
        streaming: bool = False,
        class_weights: Mapping[str, float] | None = None,
    ) -> None:
        """Write one ONNX file, from samples to probabilities. It needs the extra `onnx`.

        The input `samples` is [time, channel] in float32, with these `channels`, `units` and
        `rate_hz`. The output `probabilities` is [window, activity]. The file is first run in ONNX
        Runtime, and is written only if it gives this model's answers.

        Args:
            path: the file to write.
            streaming: write the form that takes one hop of samples and a `state`, and gives the
                filtered probabilities and the `next_state`.
            class_weights: factors on the odds of activities to build in, as `{"freeze": 1.5}`.
        """
        if missing := [name for name in _ONNX_PACKAGES if find_spec(name) is None]:
            raise InputError(f'exporting needs {", ".join(missing)}: pip install "harhmm[onnx]"')
        from harhmm.recognizer._export import export_onnx

        export_onnx(self._pipeline.answering(class_weights, probabilities=False), path, streaming)

    @classmethod
    def load(cls, path: PathLike, classes: Iterable[type | nn.Module] = ()) -> "Recognizer":
        """Read a model file, which runs no code.

        Args:
            path: the file, a run's folder, "everyday" for the ready-made model, or a `.ckpt` of
                training. A checkpoint gives the model as it stood then,
                with an uncalibrated confidence.
            classes: the classes of your own emission or transitions, if the model has any; or a
                module of that architecture, if it was trained from an instance.

        Returns:
            The recognizer.
        """
        return cls(load_pipeline(path, classes))

    def predict(
        self,
        data: Any,
        *,
        windows: bool = False,
        unknown: bool = False,
        unworn: bool = False,
        probabilities: bool = False,
        class_weights: Mapping[str, float] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Find the segments of each activity.

        For several recordings there are also the columns `recording` and `subject`.

        Args:
            data: what to recognise.
            windows: give a row for each window instead.
            unknown: answer "unknown" for windows that are far from all training data.
            unworn: answer "unworn" where the device lay still for an hour or more.
            probabilities: give a row for each window, with the HMM's posterior of each activity in
                a column `p_NAME`.
            class_weights: factors on the odds of activities in each window, as `{"freeze": 5}`.
                They multiply any that the model was trained with.
            options: for reading files, such as `units="acc=g"`; `read_recording` lists them.

        Returns:
            A table of `start, end, activity, confidence`, in the recording's own time.
        """
        pipeline = self._pipeline.answering(class_weights, probabilities)
        decoded = [pipeline.decode_pieces(p, unknown, unworn) for p in self._pieces(data, options)]
        return pipeline.timeline(decoded, windows or probabilities)

    def _read(self, data: Any, options: Mapping[str, Any]) -> Iterator[Recording]:
        known = self._pipeline.extractor.known_layouts
        return read_corpus(data, ReadOptions.of(dict(options)), known)

    def _pieces(self, data: Any, options: dict[str, Any]) -> Iterator[Iterable[Recording]]:
        """Read each recording in pieces, so that a long one need not fit into memory."""
        chosen = ReadOptions.of(options)
        if chosen.skip_unreadable:  # a file must be read to its end before it counts
            return ([recording] for recording in self._read(data, options))
        known = self._pipeline.extractor.known_layouts
        return read_all(data, chosen, whole=False, labelled=False, known=known)

    def align(self, data: Any, **options: Any) -> pd.DataFrame:
        """Find where the bouts that rough labels name begin and end. The result is model-labelled.

        Args:
            data: recordings with marks or an order. Exact labels give a mark in each bout.
            options: for reading files, such as `label_kind="marks"`; `read_recording` lists them.

        Returns:
            A table of `start, end, activity, confidence`, and for several recordings `recording`.
            The confidence is low where either boundary may be off by more than a hop or 0.5 s,
            or where the model mostly sees another activity.
        """
        tables = [
            table(one.clock, self.activities, *align(self._pipeline, one)).assign(
                recording=one.name
            )
            for one in self._read(data, options)
        ]
        joined = pd.concat(tables, ignore_index=True)
        return joined.drop(columns="recording") if len(tables) == 1 else joined

    def summary(
        self,
        data: Any,
        *,
        unknown: bool = False,
        class_weights: Mapping[str, float] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Predict, and add up the minutes of each day.

        Args:
            data: recordings of days of wear.
            unknown: answer "unknown" for windows that are far from all training data.
            class_weights: factors on the odds of activities in each window, as `{"freeze": 5}`.
            options: for reading files, such as `units="acc=g"`; `read_recording` lists them.

        Returns:
            A row for each `day`, with the minutes `worn` and `unworn`, and those of each activity.
        """
        pipeline = self._pipeline.answering(class_weights, probabilities=False)
        decoded = [pipeline.decode_pieces(p, unknown, True) for p in self._pieces(data, options)]
        return _timeline.summary(pipeline.days(decoded), self.activities)

    def evaluate(
        self,
        data: Any,
        *,
        rename: Mapping[str, str] | None = None,
        target: str | None = None,
        probabilities: bool = False,
        class_weights: Mapping[str, float] | None = None,
        **options: Any,
    ) -> "Evaluation":
        """Decode labelled recordings, and compare the answers with the labels.

        An activity that the model does not know counts as an error, and a warning names it.

        Args:
            data: labelled recordings.
            rename: new names for activities of the labels or of the model, as `{"jog": "run"}`.
                Several may get one name. A label whose new name is "" is not scored.
            target: an activity to detect, by its new name. `metrics["target"]` then has its
                sensitivity, specificity and false alarms, and the windows have their probabilities.
            probabilities: add the posterior of each activity, in a column `p_NAME`.
            class_weights: factors on the odds of activities in each window, as `{"freeze": 5}`.
            options: for reading files, such as `units="acc=g"`; `read_recording` lists them.

        Returns:
            The answers beside the truth, with their `metrics`.
        """
        from harhmm.evaluation import Evaluation

        pipeline = self._pipeline.answering(class_weights, probabilities or target is not None)
        corpus = pipeline.corpus(map(_exact, self._read(data, options)), any_length=True)
        decoded = list(map(pipeline.decode, corpus))
        windows, seconds = (
            pd.concat(map(tabulate, corpus, decoded), ignore_index=True)
            for tabulate in (pipeline.beside_truth, pipeline.seconds_beside_truth)
        )
        windows, seconds, known = renamed(windows, seconds, self.activities, rename or {})
        evaluation = Evaluation(windows, seconds, known, target)
        if unknown := evaluation.metrics["only_in_labels"]:
            warnings.warn(
                f"the model does not know {', '.join(unknown)}, which count as errors; it knows "
                f"{', '.join(known)} (the option rename maps names)",
                stacklevel=2,
            )
        return evaluation

    def reliance(self, data: Any, **options: Any) -> pd.DataFrame:
        """Measure how much the model relies on each sensor and on each feature.

        This is permutation importance: each in turn takes its values from another window, and the
        windows are scored without their neighbours. A sensor is tried on up to 1,000 windows, and a
        feature on up to 64. Features overlap, so a low value does not show that one is useless.

        Args:
            data: recordings of several activities. They need no labels.
            options: for reading files, such as `units="acc=g"`; `read_recording` lists them.

        Returns:
            A row for each sensor and then each feature, with its `kind` and `name`. `changed` is
            the percentage of answers that change. `log_odds` is the mean size of the change in the
            log odds between a window's two likeliest activities.
        """
        return reliance(self._pipeline, self._pipeline.corpus(self._read(data, options)))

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
        """Fit the model to one wearer, on the device where `hmm` is.

        Args:
            data: the wearer's recordings.
            seed: for whatever the method draws.
            method: "map", "unsupervised", "online", "community" or "self_training". By default
                "map" if there are labels, and else "unsupervised".
            community: other wearers' labelled recordings, for the last two methods.
            read_options: for reading files, such as `{"units": "acc=g"}`.
            changes: keys of the `adapt` section, such as `prior_weight`.

        Returns:
            A new recognizer, which also remembers how `data` was read; this one stays as it is.
        """
        pipeline, options = self._pipeline, read_options or {}
        layouts: list[KnownLayout | None] = []

        def noted(recording: Recording) -> Recording:
            layouts.append(recording.read_as)
            return _exact(recording)

        corpus = complete_windows(pipeline.corpus(map(noted, self._read(data, options))))
        method = method or ("map" if activities_in(corpus) else "unsupervised")
        require_choice("method", method, [name for name in METHODS if name != "none"])
        kind, settings = METHODS[method], from_preset(AdaptSettings, "adapt", method, changes)
        kind.check(settings, emission_of(self.hmm))
        if "curves" in changes:
            raise InputError("adapt.curves need test subjects; use them with harhmm train")
        if changes.get("fraction") is not None:
            corpus = first_share(corpus, changes["fraction"])
        if not kind.ignores_labels:
            corpus = [pipeline.relabelled(windows) for windows in corpus]
        others = None
        if kind.needs_community and community is not None:
            others = complete_windows(pipeline.corpus(self._read(community, options)))
        adaptation = kind(self.hmm, self.activities, settings, pipeline.recipe, seed, others)
        extractor = preferring_layouts(pipeline.extractor, layouts)
        return Recognizer(replace(pipeline, hmm=adaptation.adapt(corpus), extractor=extractor))

    def stream(
        self,
        delay: float | None = None,
        *,
        rate_hz: float | None = None,
        adapt: bool | Mapping[str, Any] = False,
        unknown: bool = False,
        probabilities: bool = False,
        class_weights: Mapping[str, float] | None = None,
        resume: PathLike | None = None,
    ) -> "Stream[Recognizer]":
        """Make a decoder for samples as they come.

        Args:
            delay: the most seconds that may pass between a moment and the answer for it. By
                default 5, or the least that longer windows allow.
            rate_hz: of samples that come without times; by default the model's.
            adapt: whether to adapt online, or keys of `adapt=online` to do it with.
            unknown: answer "unknown" for windows that are far from all training data.
            probabilities: add the posterior of each activity, in a column `p_NAME`.
            class_weights: factors on the odds of activities in each window, as `{"freeze": 5}`.
            resume: a file from `Stream.save`. Its settings replace the others, but for any
                `probabilities` and `class_weights` that are given.

        Returns:
            The stream, to `push` samples into.
        """
        pipeline = self._pipeline.answering(class_weights, probabilities)
        if resume is not None:
            return resumed_stream(pipeline, resume, Recognizer)
        online = None
        if adapt is not False:
            online = from_preset(AdaptSettings, "adapt", "online", {} if adapt is True else adapt)
            METHODS["online"].check(online, emission_of(self.hmm))
            if (online.fraction or 1) < 1:
                raise InputError("a stream has no end, so adapt.fraction cannot apply")
        return Stream(pipeline, delay, rate_hz, online, unknown, Recognizer)
