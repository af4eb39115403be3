"""Recordings as a `LightningDataModule`."""

from collections.abc import Mapping
from typing import Any

import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader

from harhmm._errors import InputError, require_range
from harhmm.data import Windows, read_recordings
from harhmm.features import FeatureExtractor, labelled_windows
from harhmm.training._batches import Batch, PieceBatches, ShardedBatches

_WHOLE = 1 << 40  # windows in a piece: no stretch is cut


def _unchanged(batch: Batch) -> Batch:
    return batch


class BatchesDataModule(pl.LightningDataModule):
    """Serves ready-made batches, and tells them the trainer's rank and epoch.

    Args:
        training, validation: such as `PieceBatches` or `RandomPieces`; the second may be None.

    Examples:
        >>> import harhmm
        >>> windows = harhmm.features.FeatureExtractor("basic")(next(iter(harhmm.datasets.watch())))
        >>> BatchesDataModule(PieceBatches([windows], 16, 64)).n_labelled == len(windows)
        True
    """

    def __init__(self, training: ShardedBatches, validation: ShardedBatches | None = None) -> None:
        super().__init__()
        self._training, self._validation = training, validation

    @property
    def n_labelled(self) -> int:
        """The labelled windows in an epoch of training, as `HMMModule` takes that number."""
        return self._training.n_labelled

    def _position(self) -> tuple[int, int, int]:
        if (trainer := self.trainer) is None:
            return 0, 1, 0
        epoch = 0 if getattr(trainer, "overfit_batches", 0) else trainer.current_epoch
        return trainer.global_rank, trainer.world_size, epoch

    def _loader(self, batches: ShardedBatches | None) -> Any:
        if batches is None:
            return []
        batches.position = self._position
        if strategy := getattr(self.trainer, "strategy", None):
            batches.device = strategy.root_device
        # With a generator of its own, the loader leaves the stream of dropout's numbers alone.
        options: Any = {"collate_fn": _unchanged, "generator": torch.Generator()}
        return DataLoader(batches, batch_size=None, **options)

    def train_dataloader(self) -> Any:
        """Serve the training pieces.

        Returns:
            A `DataLoader` of batches.
        """
        return self._loader(self._training)

    def val_dataloader(self) -> Any:
        """Serve the validation pieces.

        Returns:
            A `DataLoader` of batches, or an empty list if there is no validation data.
        """
        return self._loader(self._validation)


class RecordingDataModule(BatchesDataModule):
    """Computes the features of recordings, and serves batches of `(x, labels, lengths)`.

    Training and validation see pieces of the recordings; testing and prediction see whole stretches
    between gaps, in order. Under DDP the processes split each batch, and nothing is repeated.

    Args:
        training, validation, test: recordings, or anything that `read_recordings` reads.
        features: a preset, changes to the preset "auto", or a `FeatureExtractor`. It is fitted to
            the training recordings, and adds the augmentations that its settings ask for.
        piece_windows, batch_windows: the most windows in a piece, and the mean number in a batch.
        seed: shuffles the training pieces anew in each epoch; None keeps them in order.

    Attributes:
        features: the fitted `FeatureExtractor`.
        activities: the names that the labels index.
        n_features: the size of the last axis of `x`.

    Examples:
        >>> import harhmm
        >>> recordings = list(harhmm.datasets.watch())[:3]
        >>> data = RecordingDataModule(recordings[:2], recordings[2:], features="basic")
        >>> x, labels, lengths = next(iter(data.train_dataloader()))
        >>> x.shape[::2], data.n_features, len(data.activities)
        (torch.Size([2, 32]), 32, 7)
    """

    def __init__(
        self,
        training: Any,
        validation: Any = None,
        test: Any = None,
        *,
        features: str | Mapping[str, Any] | FeatureExtractor = "auto",
        piece_windows: int = 512,
        batch_windows: int = 2048,
        seed: int | None = 0,
    ) -> None:
        require_range("piece_windows", piece_windows, 1)
        require_range("batch_windows", batch_windows, 1)
        is_extractor = isinstance(features, FeatureExtractor)
        self.features: Any = features if is_extractor else FeatureExtractor(features)  # type: ignore[arg-type]
        corpus = self._windows(training, augment=True)
        self.activities, self.n_features = corpus[0].activities, corpus[0].features.shape[1]
        sizes = piece_windows, batch_windows
        super().__init__(
            PieceBatches(corpus, *sizes, seed),
            None if validation is None else PieceBatches(self._windows(validation), *sizes),
        )
        self._test = None if test is None else PieceBatches(self._windows(test), _WHOLE, sizes[1])

    def _windows(self, data: Any, augment: bool = False) -> list[Windows]:
        recordings = list(read_recordings(data))
        extractor = self.features if self.features.is_fitted else self.features.fit(recordings)
        corpus = [w for r in recordings for w in labelled_windows(extractor, r, augment=augment)]
        if not (corpus := [windows for windows in corpus if len(windows)]):
            raise InputError("there is no recording as long as a window")
        return corpus

    def test_dataloader(self) -> Any:
        """Serve the test recordings, for testing and for prediction.

        Returns:
            A `DataLoader` of batches.
        """
        if self._test is None:
            raise InputError("this RecordingDataModule has no test recordings")
        return self._loader(self._test)

    predict_dataloader = test_dataloader
