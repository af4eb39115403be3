"""A trained recognizer of activities."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from harhmm._files import PathLike
from harhmm._options import ReadOptions
from harhmm._settings import merged, preset, settings
from harhmm.adaptation import methods
from harhmm.adaptation.community import Community
from harhmm.adaptation.settings import METHODS, AdaptSettings
from harhmm.data.reading import read_all
from harhmm.data.recording import Array, Recording
from harhmm.data.windows import Windows, activities_in, activity_key
from harhmm.errors import InputError, require_choice
from harhmm.features.extractor import Extractor, FeatureSettings, collect
from harhmm.features.projection import Projection
from harhmm.models import _spec
from harhmm.models.activity import ActivityModel
from harhmm.recognizer import _container, _timeline
from harhmm.recognizer._timeline import Decoded
from harhmm.recognizer.stream import Stream
from harhmm.training.batches import chunks, log_emissions
from harhmm.training.recipe import Recipe
from harhmm.training.start import assemble

if TYPE_CHECKING:
    from harhmm.evaluation import Evaluation


def _recordings(data: Any, options: Mapping[str, Any] | None = None) -> Iterator[Recording]:
    return chain.from_iterable(read_all(data, ReadOptions.of(dict(options or {}))))


def extract(
    recordings: Iterable[Recording], features: FeatureSettings, cached: bool
) -> tuple[Extractor, list[Windows]]:
    """The first recording sets the channels and the rate. Those shorter than a
    window are left out.
    """
    recordings = iter(recordings)
    if (first := next(recordings, None)) is None:
        raise InputError("there is no recording to train on")
    extractor = Extractor.like(first, features)
    corpus = (
        extractor.training_windows(recording, features, cached)
        for recording in chain([first], recordings)
    )
    return extractor, [windows for windows in corpus if len(windows)]


class Recognizer:
    """Turns recordings into activity segments. Make one with `fit` or `load`.

    Wherever a method takes `data`, that is a `Recording`, anything that `read_recording` reads, or
    several of those.

    Attributes:
        activities: the names that it can answer.
        model: the `nn.Module`, with its `projection`, `emission` and `graph`.
    """

    def __init__(
        self, extractor: Extractor, model: ActivityModel, activities: Sequence[str], recipe: Recipe
    ) -> None:
        self.activities, self.model = tuple(activities), model.eval()
        self._extractor, self._recipe = extractor, replace(recipe, emission=model.emission_spec)

    @property
    def channels(self) -> tuple[str, ...]:
        """What it reads, by name."""
        return self._extractor.channels

    @property
    def units(self) -> tuple[str, ...]:
        """The units to which it converts its channels."""
        return self._extractor.units

    @property
    def rate_hz(self) -> float:
        """The rate to which it resamples."""
        return self._extractor.rate_hz

    @property
    def transition(self) -> pd.DataFrame:
        """The chance of each activity (a column) in the window after another (a row)."""
        return pd.DataFrame(
            self.model.graph.between_activities().cpu().numpy(), self.activities, self.activities
        )

    def _facts(self) -> dict[str, str]:
        extractor, shown = self._extractor, list(zip(self.channels, self.units, strict=True))[:9]
        return {
            "activities": ", ".join(self.activities),
            "channels": ", ".join(f"{name} ({unit})" if unit else name for name, unit in shown)
            + ", ..." * (len(self.channels) > 9),
            "windows": f"{extractor.window_s:g} s every {extractor.hop_s:g} s, "
            f"at {self.rate_hz:g} Hz",
            "model": f"{len(self.model.graph.owner)} states "
            f"with {type(self.model.emission).__name__} emissions",
        }

    def __repr__(self) -> str:
        return "Recognizer\n" + "\n".join(
            f"  {name}: {text}" for name, text in self._facts().items()
        )

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return str(pd.Series(self._facts(), name="Recognizer").to_frame().to_html())

    @classmethod
    def fit(
        cls,
        data: Any,
        model: str = "hmm_mmie",
        *,
        features: str | Mapping[str, Any] = "inertial",
        seed: int = 0,
        trainer: Mapping[str, Any] | None = None,
        progress: bool = False,
        **changes: Any,
    ) -> "Recognizer":
        """Train on labelled recordings.

        Args:
            model: a preset, as in `model=...` on the command line.
            features: a preset, or the keys of that section.
            trainer: arguments of `lightning.Trainer`.
            changes: keys of the model's section, such as `states=3` or `mmie={"boost": 1.0}`.
                `emission` may be a class.
        """
        from harhmm.training.fit import fit
        from harhmm.training.runner import Runner

        if isinstance(changes.get("emission"), type):
            changes["emission"] = {_spec.TARGET: changes["emission"]}
        recipe = settings(Recipe, "model", merged(preset("model", model), changes))
        chosen = settings(
            FeatureSettings,
            "features",
            preset("features", features) if isinstance(features, str) else features,
        )
        extractor, corpus = extract(_recordings(data), chosen, cached=False)
        trained, activities, _ = fit(
            corpus, recipe, seed, Runner(dict(trainer or {}), show=progress)
        )
        return cls(extractor, trained, activities, recipe)

    def save(self, path: PathLike) -> None:
        """Write all that prediction and adaptation need to one safetensors file, atomically."""
        _container.write(path, "model", self.model.state_dict(), self._description())

    def _description(self) -> dict[str, Any]:
        matrix = self.model.projection.matrix
        recipe = replace(
            self._recipe,
            emission={},
            emission_scale=self.model.emission_scale,
            decoder=self.model.decoder,
        )
        return {
            "activities": self.activities,
            "input": asdict(self._extractor),
            "recipe": asdict(recipe),
            "emission": _spec.described(self.model.emission_spec),
            "general": self.model.general_spec and _spec.described(self.model.general_spec),
            "states": self.model.graph.states,
            "projected": matrix is not None,
        }

    @classmethod
    def load(cls, path: PathLike, classes: Iterable[type] = ()) -> "Recognizer":
        """Read a model file, which runs no code. `classes` are emission classes of your own."""
        classes = list(classes)
        path = Path(path, "model.safetensors") if Path(path).is_dir() else path
        with _container.read(path, "model") as (tensors, content):
            recipe = replace(
                settings(Recipe, "model", content["recipe"]),
                emission=_spec.resolved(content["emission"], classes),
            )
            outputs = tensors["projection.matrix"].shape[1] if content["projected"] else None
            projection = Projection(len(tensors["projection.mean"]), outputs)
            with torch.random.fork_rng([]):
                model = assemble(recipe, content["states"], projection)
                if content["general"]:
                    model.general_spec = _spec.resolved(content["general"], classes)
                    model.general = _spec.build(
                        model.general_spec, len(model.graph.owner), projection.n_outputs
                    )
            for name, buffer in list(model.named_buffers()):
                if not buffer.numel() and name in tensors:  # its size came from the data
                    owner, _, attribute = name.rpartition(".")
                    setattr(model.get_submodule(owner), attribute, tensors[name])
            model.to(tensors["calibration"].dtype).load_state_dict(tensors)
            given: Any = {
                k: tuple(v) if isinstance(v, list) else v for k, v in content["input"].items()
            }
            extractor = Extractor(**given)
            return cls(extractor, model, content["activities"], recipe)

    def predict(
        self, data: Any, *, windows: bool = False, unknown: bool = False, **options: Any
    ) -> pd.DataFrame:
        """The segments `start, end, activity, confidence`, in the recording's own time.

        For several recordings there are also the columns `recording` and `subject`.

        Args:
            windows: give a row for each window instead.
            unknown: answer "unknown" for windows that are far from all training data.
            options: for reading, as in `read_recording`.
        """
        pieces = read_all(data, ReadOptions.of(options), whole=False, labelled=False)
        return self._tabulate(
            [self._decode_pieces(recording, unknown) for recording in pieces], windows
        )

    def _tabulate(
        self, results: Sequence[tuple[Windows, Decoded]], by_window: bool, several: bool = False
    ) -> pd.DataFrame:
        if not results:
            raise InputError("there is no recording to predict")
        make = _timeline.window_table if by_window else _timeline.segment_table
        tables = [
            make(windows, self._extractor, self.activities, decoded) for windows, decoded in results
        ]
        if several or len(tables) > 1:
            tables = [
                table.assign(recording=w.name, subject=w.subject)
                for table, (w, _) in zip(tables, results, strict=True)
            ]
        return pd.concat(tables, ignore_index=True)

    @torch.no_grad()
    def _decode_pieces(self, pieces: Iterable[Recording], unknown: bool) -> tuple[Windows, Decoded]:
        """Of a long recording only the log emissions are kept, with the novelty
        in a last column.
        """
        about: dict[str, Any] = {}

        def watched() -> Iterator[Recording]:
            for piece in pieces:
                about.update(name=piece.name, subject=piece.subject, clock=piece.clock)
                yield piece

        def scored(features: Array) -> Array:
            projected = [self.model.projection(part) for part in chunks(self.model, features)]
            parts = [
                torch.column_stack([self.model.emit(p), self.model.novelty(p) & unknown])
                for p in projected
            ]
            return torch.cat(parts).cpu().numpy() if parts else features

        windows = collect(
            (scored(features), starts, ends)
            for features, starts, ends in self._extractor.blocks(watched())
        )
        windows = self._long_enough(replace(windows, **about))
        scores = torch.from_numpy(windows.features).to(self.model.calibration.device)
        decoded = self._decode(scores[:, :-1], windows)
        novel = windows.features[:, -1] > 0
        decoded.activities[novel], decoded.confidence[novel] = -1, 0
        return replace(windows, source=np.empty((len(windows), 0))), decoded

    def _long_enough(self, windows: Windows) -> Windows:
        if not len(windows):
            raise InputError(
                f"{windows.name}: is shorter than the model's window of "
                f"{self._extractor.window_s:g} s, or has no such stretch without a gap"
            )
        return windows

    def _decode(self, scores: torch.Tensor, windows: Windows) -> Decoded:
        answers, posteriors = self.model.decode(
            scores, torch.from_numpy(windows.lengths).to(scores.device)
        )
        return self._decoded(answers, posteriors)

    def _decoded(self, answers: torch.Tensor, posteriors: torch.Tensor) -> Decoded:
        confidence = self.model.confidence(posteriors.gather(1, answers[:, None])[:, 0])
        return Decoded(answers.cpu().numpy(), confidence.cpu().numpy())

    def _decode_windows(self, windows: Windows) -> Decoded:
        return self._decode(log_emissions(self.model, windows), windows)

    def _scored(self, windows: Windows, decoded: Decoded) -> pd.DataFrame:
        """A row of predictions for each window; `truth` is None where it is not to be scored."""
        table = _timeline.window_table(windows, self._extractor, self.activities, decoded)
        spelling = {activity_key(name): name for name in self.activities}
        names = np.array(
            [*(spelling.get(activity_key(n), n) for n in windows.activities), None], object
        )
        table.insert(2, "truth", names[np.where(windows.visible, windows.labels, -1)])
        table.insert(0, "recording", windows.name)
        table.insert(0, "subject", windows.subject)
        return table.rename(columns={"activity": "predicted"}).assign(
            stretch=np.roll(~np.isnan(windows.closes), 1).cumsum()
        )

    def _corpus(self, data: Any, options: Mapping[str, Any] | None = None) -> list[Windows]:
        corpus = [self._extractor.windows(recording) for recording in _recordings(data, options)]
        if not corpus:
            raise InputError("there is no recording")
        return [windows for windows in corpus if len(windows)] or [self._long_enough(corpus[0])]

    def evaluate(self, data: Any, **options: Any) -> "Evaluation":
        """Decode labelled recordings, and compare."""
        from harhmm.evaluation import Evaluation

        tables = [
            self._scored(windows, self._decode_windows(windows))
            for windows in self._corpus(data, options)
        ]
        return Evaluation(pd.concat(tables, ignore_index=True))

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
        """A new recognizer for the wearer of `data`; this one stays as it is.

        Args:
            method: "map", "unsupervised", "online", "community" or "self_training". By default
                "map" if there are labels, and else "unsupervised".
            community: other wearers' labelled recordings, for the last two methods.
            changes: keys of the `adapt` section, such as `prior_weight`.
        """
        corpus = self._corpus(data, read_options)
        method = method or ("map" if activities_in(corpus) else "unsupervised")
        require_choice("method", method, METHODS[1:])
        chosen = settings(AdaptSettings, "adapt", merged(preset("adapt", method), changes))
        if method in ("unsupervised", "self_training"):
            corpus = methods.unlabelled(corpus)
        others = None
        if method in methods.NEED_COMMUNITY and community is not None:
            known = [
                windows.relabelled(self.activities)
                for windows in self._corpus(community, read_options)
            ]
            others = Community(
                self.model, known, self._recipe.sample_windows, chosen.max_clusters, seed
            )
        return self._with(
            methods.adapted(
                self.model, list(map(self._known, corpus)), chosen, self._recipe, seed, others
            )
        )

    def _with(self, model: ActivityModel) -> "Recognizer":
        return Recognizer(self._extractor, model, self.activities, self._recipe)

    def _known(self, windows: Windows) -> Windows:
        known = windows.relabelled(self.activities)
        if (lost := windows.labelled & ~known.labelled).any():
            name = windows.activities[windows.labels[lost.argmax()]]
            raise InputError(
                f"{windows.name}: the model does not know the activity {name!r}; it knows "
                f"{', '.join(self.activities)}"
            )
        return known

    def stream(
        self,
        delay: float = 5.0,
        *,
        rate_hz: float | None = None,
        adapt: bool | Mapping[str, Any] = False,
        unknown: bool = False,
        resume: PathLike | None = None,
    ) -> Stream:
        """A decoder for samples as they come.

        Args:
            delay: the most seconds that may pass between a moment and the answer for it.
            rate_hz: of samples that come without times; by default the model's.
            adapt: whether to adapt online, or keys of `adapt=online` to do it with.
            resume: a file from `Stream.save`; its settings replace the others.
        """
        online = (
            None
            if adapt is False
            else settings(
                AdaptSettings,
                "adapt",
                merged(preset("adapt", "online"), {} if adapt is True else adapt),
            )
        )
        if resume is not None:
            return Stream._resumed(self, resume)
        return Stream(self, delay, rate_hz, online, unknown)
