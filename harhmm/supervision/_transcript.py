"""The order of each sequence's bouts, perhaps with a step that lies within each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.inference import Band, BandTrellis, Supervision, Trellis


def _whole_numbers(values: Any, name: str) -> Array:
    array = np.asarray(values.cpu() if isinstance(values, Tensor) else values)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or (array % 1 != 0).any():
        raise InputError(f"{name} must be a list of whole numbers")
    return array.astype(np.int64)


class Transcript(Supervision):
    """Says which activities follow each other, and not when. It goes wherever step labels go.

    A path agrees with it if its runs of one label are exactly these bouts, and each mark lies in
    its bout. The sum over those paths is exact. Its time and memory grow with steps times bouts,
    and with marks only with the steps. It has first derivatives only.

    Args:
        bouts: for each sequence the labels of its bouts in order, or None to allow every path.
        marks: for each sequence a step within each of its bouts, or None for no marks.
        filler: a label whose states may fill a stretch before, between and after the bouts, as
            silence does in speech. Without one, two bouts of the same label in a row are one.

    Examples:
        >>> scores = torch.tensor([[[0.6, 0.4], [0.9, 0.1], [0.7, 0.3], [0.6, 0.4]]]).log()
        >>> trellis = Trellis(scores, torch.zeros(2, 2), torch.zeros(2))
        >>> trellis.constrained(Transcript([[0, 1]])).viterbi().states
        tensor([[0, 0, 0, 1]])
        >>> trellis.constrained(Transcript([[0, 1]], marks=[[0, 2]])).viterbi().states
        tensor([[0, 0, 1, 1]])
    """

    def __init__(
        self, bouts: Sequence[Any], marks: Sequence[Any] | None = None, *, filler: int | None = None
    ) -> None:
        if marks is not None and len(marks) != len(bouts):
            raise InputError(f"a transcript of {len(bouts)} sequences needs as many lists of marks")
        self.bouts, self.marks = (
            [
                None if one is None else _whole_numbers(one, f"the {name} of sequence {n}")
                for n, one in enumerate(lists)
            ]
            for name, lists in (
                ("bouts", bouts),
                ("marks", [None] * len(bouts) if marks is None else marks),
            )
        )
        self.filler = filler
        for number, (labels, steps) in enumerate(zip(self.bouts, self.marks, strict=True)):
            if steps is not None and (
                labels is None or len(steps) != len(labels) or (np.diff(steps) <= 0).any()
            ):
                raise InputError(f"sequence {number} needs one mark for each bout, in rising order")
            if labels is not None and filler in labels.tolist():
                raise InputError(f"sequence {number} names the filler as a bout")

    def __len__(self) -> int:
        return len(self.bouts)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        count = sum(len(labels) for labels in self.bouts if labels is not None)
        return f"<Transcript: {count} bouts in {len(self)} sequences>"

    def constrain(self, trellis: Trellis) -> Trellis:
        if trellis.sequences.ragged.padded:
            raise InputError("torch cannot record or transform a sum over a transcript")
        lengths = self._checked(trellis.sequences.ragged.host_lengths)
        return BandTrellis(
            trellis, [self._band(n, length, trellis.n_labels) for n, length in enumerate(lengths)]
        )

    def _checked(self, lengths: Tensor) -> list[int]:
        if len(lengths) != len(self):
            raise InputError(
                f"the transcript has {len(self)} sequences, and the data {len(lengths)}"
            )
        for number, (length, marks) in enumerate(zip(lengths, self.marks, strict=True)):
            if marks is not None and len(marks) and not 0 <= marks[0] <= marks[-1] < length:
                raise InputError(f"sequence {number} has a mark outside its {length} steps")
        return list(lengths.tolist())

    def _band(self, number: int, length: int, n_labels: int) -> Band | None:
        if (named := self.bouts[number]) is None or not (length or len(named)):
            return None
        if not {*named.tolist(), self.filler or 0} <= set(range(n_labels)):
            raise InputError(
                f"the bouts of sequence {number} must lie between 0 and {n_labels - 1}"
            )
        repeats = np.diff(named, prepend=-1) == 0
        if self.filler is None:
            labels, places = named[~repeats], (~repeats).cumsum() - 1
            optional = np.zeros(len(labels), bool)
        else:  # only the filler can keep two bouts of one label apart
            labels, places = np.full(2 * len(named) + 1, self.filler), 2 * np.arange(len(named)) + 1
            optional = labels == self.filler
            labels[places], optional[places], optional[places - 1] = named, False, ~repeats
        # A path needs a step for each bout that is not optional, before and after any other.
        earliest = (~optional).cumsum() - ~optional
        latest = length - 1 - ((~optional)[::-1].cumsum()[::-1] - ~optional)
        steps = np.arange(length)
        low, high = np.searchsorted(latest, steps), np.searchsorted(earliest, steps, "right")
        if (marks := self.marks[number]) is not None:
            low = np.maximum(low, np.append(0, places)[np.searchsorted(marks, steps, "right")])
            high = np.minimum(
                high, np.append(places + 1, len(labels))[np.searchsorted(marks, steps)]
            )
        if not length or (~optional).sum() > length or (low >= high).any():
            raise InputError(
                f"the {len(named)} bouts of sequence {number} do not fit into its {length} steps"
            )
        return Band(labels, optional, np.stack([low, high], 1))

    def guess_labels(self, lengths: Tensor) -> Tensor:
        # Each step gets the nearest mark's label, or else each bout an equal part.
        parts = []
        for length, labels, marks in zip(
            self._checked(lengths), self.bouts, self.marks, strict=True
        ):
            if labels is None or not len(labels):
                parts.append(np.full(length, -1))
                continue
            centres = (
                (np.arange(len(labels)) + 0.5) * length / len(labels) - 0.5
                if marks is None
                else marks
            )
            parts.append(
                labels[np.searchsorted((centres[1:] + centres[:-1]) / 2, np.arange(length))]
            )
        return torch.from_numpy(np.concatenate(parts))
