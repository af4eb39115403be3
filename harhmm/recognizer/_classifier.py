"""The recognizer's features and training, as a scikit-learn classifier of separate windows."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from harhmm._errors import InputError, require_choice, require_range
from harhmm._types import Array
from harhmm.data import SENSOR_UNITS, Recording, Windows, rotating_sensors, sensor_of, triads
from harhmm.features import FeatureExtractor, augmentations, extractor_from, window_features
from harhmm.recognizer._training import recipe_for, train_pipeline
from harhmm.training import Runner, score_windows, trellis_of

_MIN_SAMPLES = 8  # a shorter window has no spectrum worth the name, and is its own features
_TRANSPOSE = ". If it is [window, channel, time], pass X.transpose(0, 2, 1)"


class WindowClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn classifier of windows [window, time, channel], each taken by itself.

    It trains the features and the emissions of a `Recognizer`, without transitions. If your windows
    follow each other in time, a `Recognizer` is more accurate. Arrays from aeon are [window,
    channel, time], so pass `X.transpose(0, 2, 1)`. A matrix [window, time] has one channel.

    Args:
        rate_hz: of the samples.
        channels: their names, such as "acc_x" or "wrist_gyro_z". By default, every three in a row
            count as the axes of a sensor of unknown kind. An accelerometer that is named also gets
            features of gravity.
        units: one for each channel, such as "g", "m/s^2" or "rad/s". Named sensors with known
            units are also trained on in rotated copies.
        model: the name of a preset without an encoder, such as "hmm_mmie" or "lda".
        bank: "inertial", "multiscale", "basic", "per_channel" or "raw".
        changes: keys of the model's section, such as `{"states": 3}`.
        random_state: the seed; with None each fit draws one.

    Attributes:
        classes_: [class], the labels in the order of `predict_proba`.
        features_: the `FeatureExtractor`, with the `names` of the features.
        hmm_: the trained `HMM`, whose transitions are not used.

    Examples:
        >>> y = np.arange(60) % 2
        >>> X = np.random.default_rng(0).normal(size=(60, 50, 3)) * (1 + y[:, None, None])
        >>> WindowClassifier(rate_hz=50, model="lda").fit(X[:40], y[:40]).score(X[40:], y[40:])
        1.0
    """

    def __init__(
        self,
        rate_hz: float = 50.0,
        *,
        channels: Sequence[str] | None = None,
        units: Sequence[str] | None = None,
        model: str = "hmm_mmie",
        bank: str = "inertial",
        changes: Mapping[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.rate_hz, self.channels, self.units = rate_hz, channels, units
        self.model, self.bank, self.changes = model, bank, changes
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _channels_and_units(self, n_samples: int, count: int) -> tuple[tuple[str, ...], ...]:
        channels = _unknown_channels(count) if self.channels is None else tuple(self.channels)
        units = ("",) * count if self.units is None else tuple(self.units)
        if not len(set(channels)) == len(channels) == len(units) == count:
            raise InputError(
                f"X has {count} channels, so channels and units must be lists of as many entries, "
                f"and each channel needs a name of its own{_TRANSPOSE}"
            )
        if self.channels is None and count > n_samples >= 3 and count >= _MIN_SAMPLES:
            raise InputError(
                f"X has {n_samples} samples of {count} channels{_TRANSPOSE}; if not, name them"
            )
        if self.channels is not None and count >= 3 and not triads(channels):
            warnings.warn(
                "no three channels are the axes of a sensor, so each is described by itself; name "
                "axes as in acc_x, acc_y and acc_z, or wrist_gyro_x",
                stacklevel=4,
            )
        for channel, unit in zip(channels, units, strict=True):
            known = SENSOR_UNITS.get(sensor_of(channel))
            if known and unit:
                require_choice(f"unit of {channel}", unit, known)
        if self.units is not None and not rotating_sensors(channels, units):
            warnings.warn("units has no effect without channels such as acc_x", stacklevel=4)
        return channels, units

    def _extractor(self, n_samples: int, n_channels: int) -> FeatureExtractor:
        require_range("rate_hz", self.rate_hz, 1e-3, 1e6)
        settings = FeatureExtractor("auto", bank=self.bank, pace=0.0).settings
        channels, units = self._channels_and_units(n_samples, n_channels)
        layout = {"channels": channels, "units": units, "rate_hz": self.rate_hz}
        bank = self.bank if n_samples >= _MIN_SAMPLES else "raw"
        extractor = extractor_from(layout | {"bank": bank, "size": n_samples, "hop": n_samples})
        copies = settings.copies if rotating_sensors(channels, units) else 0
        extractor.settings = replace(settings, copies=copies)
        return extractor

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train on labelled windows.

        Args:
            X: [window, time, channel].
            y: [window], the labels.
            groups: [window], the subjects. Validation then holds whole subjects out, which suits a
                model for new people.

        Returns:
            The classifier itself.
        """
        X, y = validate_data(self, X, y, allow_nd=True, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        X, groups = _as_windows(X), np.zeros(len(y)) if groups is None else np.asarray(groups)
        check_consistent_length(y, groups)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError("y has one class, and a classifier needs at least two")
        if (self.changes or {}).get("chain"):
            raise InputError("chain needs windows that follow each other; use a Recognizer for it")
        recipe = recipe_for(self.model, {**(self.changes or {}), "chain": False})
        if recipe.encoder:
            raise InputError(f"{self.model} reads neighbouring windows; use a Recognizer for it")
        extractor, random = self._extractor(*X.shape[1:]), check_random_state(self.random_state)
        names = tuple(f"{number:09}" for number in range(len(classes)))  # which sort as they stand
        corpus = []
        for number, group in enumerate(np.unique(groups)):
            # Shuffled, since benchmarks are often sorted by class, and validation takes blocks.
            rows = random.permutation(np.flatnonzero(groups == group))
            about = {"labels": labels[rows], "activities": names, "subject": str(number)}
            corpus.append(_training_windows(extractor, X[rows], X.shape[1] * len(X), about))
        seed = int(random.randint(2**31 - 1))
        pipeline = train_pipeline(extractor, corpus, recipe, seed, Runner())[0]
        if pipeline.reads_whole_sequences:
            raise InputError("this emission reads neighbouring windows; use a Recognizer for it")
        self.classes_, self.features_, self.hmm_ = classes, extractor, pipeline.hmm.cpu()
        return self

    def predict_proba(self, X: Any) -> Array:
        """Give each window's probabilities.

        Args:
            X: [window, time, channel], with as many samples and channels as in `fit`.

        Returns:
            [window, class], in the order of `classes_`.
        """
        check_is_fitted(self)
        wanted = [self.n_features_in_, len(self.features_.channels)]
        given = check_array(X, allow_nd=True).shape
        if list(given[1:]) != wanted and (len(given) > 2 or wanted[1] > 1):
            raise InputError(
                f"X must be [window, {wanted[0]} samples, {wanted[1]} channels] as in fit, and is "
                f"{list(given)}"
            )
        X = _as_windows(validate_data(self, X, allow_nd=True, dtype=np.float64, reset=False))
        features = _features(self.features_, X, X.shape[1] * len(X))
        scores, alone = score_windows(self.hmm_, features).double(), np.ones(len(X), np.int64)
        posteriors = trellis_of(self.hmm_.transitions, scores, alone).label_posteriors()
        return np.asarray(posteriors.detach().cpu().numpy())

    def predict(self, X: Any) -> Array:
        """Give each window's likeliest class.

        Args:
            X: [window, time, channel], with as many samples and channels as in `fit`.

        Returns:
            [window], of the labels in `classes_`.
        """
        best = self.predict_proba(X).argmax(1)
        return np.asarray(self.classes_[best])


def _unknown_channels(count: int) -> tuple[str, ...]:
    if count % 3:
        return tuple(f"channel{number + 1}" for number in range(count))
    return tuple(f"sensor{number + 1}_{axis}" for number in range(count // 3) for axis in "xyz")


def _as_windows(X: Array) -> Array:
    if X.ndim > 3 or 0 in X.shape:
        raise InputError(f"X must be [window, time, channel], not of the shape {list(X.shape)}")
    return X[..., None] if X.ndim == 2 else X


def _features(extractor: FeatureExtractor, X: Array, n_samples_in_all: int) -> Array:
    device = extractor.module_device(n_samples_in_all / extractor.rate_hz)
    return window_features(extractor, X.transpose(0, 2, 1), device)


def _training_windows(
    extractor: FeatureExtractor, X: Array, n_samples_in_all: int, about: dict[str, Any]
) -> Windows:
    """Lay one subject's windows end to end, with their rotated copies."""
    starts, closes = np.arange(len(X)) * extractor.hop_s, np.full(len(X), np.nan)
    closes[-1] = len(X) * extractor.hop_s

    def described(samples: Array) -> Windows:
        features = _features(extractor, samples.reshape(X.shape), n_samples_in_all)
        return replace(Windows.unlabelled(features, starts, closes), **about)

    samples, layout = X.reshape(-1, X.shape[2]), (extractor.channels, extractor.units)
    times = np.arange(len(samples)) / extractor.rate_hz
    recording = Recording(samples, times, extractor.rate_hz, *layout, subject=about["subject"])
    rotated = (copy.samples for copy, _ in augmentations(recording, extractor.settings))
    copies = (replace(described(own), origins=np.arange(len(X))) for own in rotated)
    return replace(described(samples), copies=tuple(copies))
