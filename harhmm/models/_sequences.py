"""Take sequences in the forms that users have, and give results back in the same form."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm.models._ragged import Ragged


def _tensor(value: Any) -> Tensor:
    try:
        return (
            value
            if isinstance(value, Tensor)
            else torch.from_numpy(np.require(value, None, ["C", "W"]))
        )
    except (TypeError, ValueError):
        raise InputError(
            "sequences must hold numbers, the same number of them at each step"
        ) from None


def contradicts(labels: Tensor, owner: Tensor) -> Tensor:
    """[step, state]: True where the label is neither -1 nor the state's `owner` [state]."""
    return (labels[:, None] != owner) & (labels[:, None] >= 0)


def under_labels(scores: Tensor, labels: Tensor) -> Tensor:
    """Scores [step, state] that forbid all other states wherever the label is not -1."""
    states = torch.arange(scores.shape[1], device=labels.device)
    return scores.masked_fill(contradicts(labels, states), -torch.inf)


class Sequences:
    """Steps end to end, from any of three forms.

    Those are [time] or [time, feature], cut by `lengths` as in hmmlearn; a list of such arrays; and
    [batch, time, feature], padded past `lengths`.
    """

    def __init__(self, data: Any, lengths: Any = None) -> None:
        self._is_list = (
            isinstance(data, list | tuple)
            and len(data) > 0
            and (getattr(data[0], "ndim", 0) > 0 or np.ndim(data[0]) > 1)
        )
        self._numpy = not isinstance(data[0] if self._is_list else data, Tensor)
        self._mask: Tensor | None = None
        sizes = None if lengths is None else _tensor(lengths).long().flatten()
        if self._is_list:
            parts = [part[:, None] if part.ndim == 1 else part for part in map(_tensor, data)]
            if len({part.shape[1:] for part in parts}) > 1 or parts[0].ndim != 2:
                raise InputError("each sequence must be [time, feature], with the same features")
            self.steps = torch.cat(parts)
            sizes = torch.tensor([len(part) for part in parts])
        elif (array := _tensor(data)).ndim == 3:
            sizes = torch.full(array.shape[:1], array.shape[1]) if sizes is None else sizes
            if len(sizes) != len(array) or (sizes > array.shape[1]).any():
                raise InputError(f"lengths must be {len(array)} numbers, at most {array.shape[1]}")
            self._mask = (torch.arange(array.shape[1]) < sizes.cpu()[:, None]).to(array.device)
            self.steps = array[self._mask]
        elif array.ndim in (1, 2):
            self.steps = array[:, None] if array.ndim == 1 else array
            sizes = torch.tensor([len(array)]) if sizes is None else sizes
        else:
            raise InputError(f"expected 1 to 3 axes, not the shape {list(array.shape)}")
        if not self.steps.numel():
            raise InputError("there is no data")
        if (sizes < 0).any() or sizes.sum() != len(self.steps):
            raise InputError(f"lengths must add up to the {len(self.steps)} steps")
        self.ragged = Ragged(sizes.to(self.steps.device))
        if not self.steps.sum().isfinite() and (wrong := self.steps.isinf().any(1)).any():
            step = wrong.nonzero()[0, 0]
            sequence = int((self.ragged.firsts <= step).sum()) - 1
            at = f"sequence {sequence}, step {int(step - self.ragged.firsts[sequence])}"
            raise InputError(f"{at} holds an infinity; write NaN for a missing value")

    def to(self, like: Tensor) -> "Sequences":
        """Move to a model's device. Floating-point data keeps its own precision."""
        dtype = (
            self.steps.dtype if self.steps.is_floating_point() and not like.is_mps else like.dtype
        )
        self.steps = self.steps.to(like.device, dtype)
        self.ragged = Ragged(self.ragged.lengths.to(like.device))
        return self

    def labels(self, labels: Any, n_states: int) -> Tensor:
        """[step], from a state or -1 for each step in the form of the data."""
        flat = torch.cat([_tensor(part) for part in labels]) if self._is_list else _tensor(labels)
        if self._mask is not None and flat.shape == self._mask.shape:
            flat = flat[self._mask.to(flat.device)]
        if flat.shape != self.steps.shape[:1]:
            raise InputError(f"expected a label for each of the {len(self.steps)} steps")
        flat = flat.nan_to_num(-1)
        if not -1 <= flat.min() <= flat.max() < n_states or (flat != flat.long()).any():
            raise InputError(f"labels must lie between -1 and {n_states - 1}, and be whole")
        return flat.long().to(self.steps.device)

    def like_input(self, values: Tensor, padding: int) -> Any:
        """[step, ...] in the form of the data."""
        if self._mask is not None:
            padded = values.new_full((*self._mask.shape, *values.shape[1:]), padding)
            values = padded.index_put_((self._mask.to(values.device),), values)
        parts = values.split(self.ragged.lengths.tolist()) if self._is_list else [values]
        results = [part.cpu().numpy() if self._numpy else part for part in parts]
        return results if self._is_list else results[0]
