"""Lightning's side of training: modules for an `HMM`, a data module, and resumable fits.

The names that need Lightning are imported when they are first used, since that takes seconds.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._batches import Batch as Batch
from ._batches import PieceBatches
from ._encoding import CorpusEncoder as CorpusEncoder
from ._encoding import encode_windows as encode_windows
from ._encoding import encoding_in as encoding_in
from ._processes import ProcessGroup as ProcessGroup
from ._processes import devices_of as devices_of
from ._random_pieces import RandomCrops, RandomPieces, ResampledPieces, ShiftedPieces, Stretches
from ._windows import chunks as chunks
from ._windows import fair_sample as fair_sample
from ._windows import project_windows as project_windows
from ._windows import sample_windows as sample_windows
from ._windows import score_windows as score_windows
from ._windows import trellis_of as trellis_of
from ._windows import uses_context as uses_context

if TYPE_CHECKING:
    from ._arguments import GRADIENT_ARGUMENTS as GRADIENT_ARGUMENTS
    from ._arguments import GRADIENT_CALLBACKS as GRADIENT_CALLBACKS
    from ._arguments import as_list as as_list
    from ._arguments import check_trainer_arguments as check_trainer_arguments
    from ._arguments import quiet as quiet
    from ._datamodule import BatchesDataModule, RecordingDataModule
    from ._modules import BaumWelchModule, HMMModule
    from ._runner import Fit as Fit
    from ._runner import Runner as Runner

__all__ = [
    "BatchesDataModule",
    "BaumWelchModule",
    "HMMModule",
    "PieceBatches",
    "RandomCrops",
    "RandomPieces",
    "RecordingDataModule",
    "ResampledPieces",
    "ShiftedPieces",
    "Stretches",
]

_HOMES = {
    "BatchesDataModule": "_datamodule",
    "BaumWelchModule": "_modules",
    "Fit": "_runner",
    "GRADIENT_ARGUMENTS": "_arguments",
    "GRADIENT_CALLBACKS": "_arguments",
    "HMMModule": "_modules",
    "RecordingDataModule": "_datamodule",
    "Runner": "_runner",
    "as_list": "_arguments",
    "check_trainer_arguments": "_arguments",
    "quiet": "_arguments",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
