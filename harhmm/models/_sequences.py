"""Take sequences in the forms that users have, and give results back in the same form."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._tracing import is_transformed
from harhmm.models._ragged import Ragged

_EXACT_IN_FLOAT32, _EXACT_IN_FLOAT64 = 2**24, 2**53


def _require_exact(array: np.ndarray) -> None:
    """Refuse numbers that float64 would round."""
    if array.dtype.kind in "iuO" and array.size:
        if max(int(array.max()), -int(array.min())) > _EXACT_IN_FLOAT64:
            raise InputError("integers beyond 2**53 have no exact float; subtract an offset first")
    elif array.itemsize > 8 and not np.array_equal(array, array.astype(float), equal_nan=True):
        raise InputError("these long doubles do not fit float64; round them with astype(float)")


def _tensor(value: Any) -> Tensor:
    """Numbers of any type without loss. Whatever is masked or not available becomes NaN."""
    if isinstance(value, torch.masked.MaskedTensor):
        return _tensor(value.get_data()).double().masked_fill(~value.get_mask(), torch.nan)
    if isinstance(value, Tensor):
        if value.dtype in (torch.uint16, torch.uint32, torch.uint64):  # few operations take these
            return _tensor(value.cpu().numpy()).to(value.device)
        return value if value.layout == torch.strided else value.to_dense()
    try:
        if hasattr(value, "to_numpy") and hasattr(value, "isna"):  # pandas
            kinds = {kind.kind for kind in np.atleast_1d(np.array(value.dtypes, object))}
            if kinds & set("mMc"):
                raise TypeError
            plain = value.to_numpy()
            for column in [value] if value.ndim == 1 else (own for _, own in value.items()):
                if column.dtype.kind in "iu":
                    _require_exact(column.dropna().to_numpy())
            value = (
                value.astype("Float64").to_numpy(float, na_value=np.nan)
                if plain.dtype == object
                else plain
            )
        if np.ma.is_masked(value):
            _tensor(value.compressed())
            value = value.astype(np.result_type(value.dtype, np.float32)).filled(np.nan)
        array = np.asarray(value)
        if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
            _require_exact(np.array([item for item in array.flat if isinstance(item, int)], object))
            array = array.astype(float)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "sequences must hold real numbers, the same number of them at each step"
        ) from None
    _require_exact(array)
    kind = (
        np.int64 if array.dtype.kind != "f" else np.float32 if array.itemsize <= 4 else np.float64
    )
    return torch.from_numpy(np.require(array, kind, ["C", "W"]))


def _is_list_of_sequences(data: Any) -> bool:
    if not isinstance(data, list | tuple) or not data:
        return False
    if getattr(data[0], "ndim", 0) > 0:
        return True
    nested = all(isinstance(part, list | tuple) for part in data)
    deep = nested and any(isinstance(step, list | tuple | np.ndarray) for step in data[0][:1])
    return deep or (nested and len(set(map(len, data))) > 1)


def contradicts(labels: Tensor, owner: Tensor) -> Tensor:
    """[step, state]: True where the label is neither -1 nor the state's `owner` [state]."""
    return (labels[:, None] != owner) & (labels[:, None] >= 0)


class Sequences:
    """Steps end to end, from any of three forms.

    Those are [time] or [time, feature], cut by `lengths` as in hmmlearn; a list of such arrays; and
    [batch, time, feature], padded past `lengths`.

    Attributes:
        steps: [step, feature]. While torch records or transforms, the padding stays, as zeros.
        labels: [step], or None.
        weights: [sequence], or None.
    """

    weights: Tensor | None = None

    def __init__(self, data: Any, lengths: Any = None) -> None:
        self._is_list = _is_list_of_sequences(data)
        self._numpy = not isinstance(data[0] if self._is_list else data, Tensor)
        self._mask: Tensor | None = None
        self._shape: tuple[int, ...] | None = None
        self.labels: Tensor | None = None
        sizes = None if lengths is None else _tensor(lengths).flatten()
        if isinstance(data, Tensor) and is_transformed(data) and (data.ndim == 3 or sizes is None):
            self._keep_padded(data, sizes)
            return
        if sizes is not None and sizes.is_floating_point() and (sizes % 1 != 0).any():
            raise InputError("lengths must be whole numbers")
        sizes = self._flatten(data, None if sizes is None else sizes.long())
        if not self.steps.numel():
            raise InputError("there is no data")
        if self.steps.is_complex():
            raise InputError("sequences must hold real numbers")
        if (sizes < 0).any() or sizes.sum() != len(self.steps):
            raise InputError(f"lengths must add up to the {len(self.steps)} steps")
        self.ragged = Ragged(sizes.to(self.steps.device))
        if self.steps.is_floating_point() and not is_transformed(self.steps):
            self._refuse_infinity()

    @classmethod
    def of(cls, steps: Tensor, lengths: Tensor, labels: Tensor | None = None) -> "Sequences":
        """From tensors that need no check. The lengths may be on the host."""
        data = cls.__new__(cls)
        data._is_list = data._numpy = False
        data._mask = data._shape = None
        data.steps, data.ragged, data.labels = steps, Ragged(lengths, device=steps.device), labels
        return data

    def _keep_padded(self, data: Tensor, sizes: Tensor | None) -> None:
        self._shape = tuple(data.shape[:2] if data.ndim == 3 else data.shape[:1])
        batch = data if data.ndim == 3 else data.reshape(1, data.shape[0], -1)
        if sizes is None:
            sizes = torch.full((batch.shape[0],), batch.shape[1], device=data.device)
        sizes = sizes.to(data.device)
        self._mask = torch.arange(batch.shape[1], device=data.device) < sizes[:, None]
        self.steps = batch.masked_fill(~self._mask[..., None], 0).flatten(0, 1)
        self.ragged = Ragged(sizes, padded=True)

    def _flatten(self, data: Any, sizes: Tensor | None) -> Tensor:
        if self._is_list:
            parts = [part[:, None] if part.ndim == 1 else part for part in map(_tensor, data)]
            if len({part.shape[1:] for part in parts}) > 1 or parts[0].ndim != 2:
                raise InputError("each sequence must be [time, feature], with the same features")
            own = torch.tensor([len(part) for part in parts])
            if sizes is not None and sizes.tolist() != own.tolist():
                raise InputError("a list of sequences has lengths of its own, and these differ")
            if len({part.dtype for part in parts}) > 1:
                parts = [part.double() for part in parts]
            self.steps = torch.cat(parts)
            return own
        if (array := _tensor(data)).ndim == 3:
            sizes = torch.full(array.shape[:1], array.shape[1]) if sizes is None else sizes
            if len(sizes) != len(array) or (sizes > array.shape[1]).any():
                raise InputError(f"lengths must be {len(array)} numbers, at most {array.shape[1]}")
            self._mask = (torch.arange(array.shape[1]) < sizes.cpu()[:, None]).to(array.device)
            self.steps = array[self._mask]
            return sizes
        if array.ndim not in (1, 2):
            raise InputError(f"expected 1 to 3 axes, not the shape {list(array.shape)}")
        self.steps = array[:, None] if array.ndim == 1 else array
        return torch.tensor([len(array)]) if sizes is None else sizes

    def _refuse_infinity(self) -> None:
        if not self.steps.sum().isfinite() and (wrong := self.steps.isinf().any(1)).any():
            step = wrong.nonzero()[0, 0]
            sequence = int((self.ragged.firsts <= step).sum()) - 1
            at = f"sequence {sequence}, step {int(step - self.ragged.firsts[sequence])}"
            raise InputError(f"{at} holds an infinity; write NaN for a missing value")

    def to(self, device: torch.device, dtype: torch.dtype) -> "Sequences":
        """Move to a model's device. The data keeps its own precision, and is float32 at least."""
        if self.steps.is_floating_point():
            dtype = torch.promote_types(self.steps.dtype, torch.float32)
        elif not self.ragged.padded:
            largest = self.steps.double().abs().max()
            if largest > _EXACT_IN_FLOAT64 or self.steps.long().abs().max() > _EXACT_IN_FLOAT64:
                raise InputError("integers beyond 2**53 have no exact float; subtract an offset")
            dtype = torch.float64 if largest > _EXACT_IN_FLOAT32 else dtype
        self.steps = self.steps.to(device, torch.float32 if device.type == "mps" else dtype)
        self.ragged = Ragged(self.ragged.lengths.to(device), self.ragged.padded)
        return self

    def with_labels(self, labels: Any, n_labels: int) -> "Sequences":
        """Take a label or -1 for each step, in the form of the data or end to end."""
        if labels is None:
            return self
        listed = _is_list_of_sequences(labels)
        flat = torch.cat([_tensor(part).double() for part in labels]) if listed else _tensor(labels)
        if self.ragged.padded and self._mask is not None:
            flat = flat.to(self._mask.device).long().reshape(self._mask.shape)
            self.labels = flat.masked_fill(~self._mask, -1).flatten()
            return self
        if self._mask is not None and flat.shape == self._mask.shape:
            flat = flat[self._mask.to(flat.device)]
        flat = flat.flatten() if self._is_list or flat.shape[1:] == (1,) else flat
        if flat.shape != self.steps.shape[:1]:
            raise InputError(f"expected a label for each of the {len(self.steps)} steps")
        flat = flat.nan_to_num(-1) if flat.is_floating_point() else flat.long()
        if not -1 <= flat.min() <= flat.max() < n_labels or (flat != flat.long()).any():
            raise InputError(f"labels must lie between -1 and {n_labels - 1}, and be whole")
        self.labels = flat.long().to(self.steps.device)
        return self

    def with_weights(self, weights: Any) -> "Sequences":
        """Take a weight for each sequence."""
        if weights is not None:
            given = _tensor(weights).detach().to(self.steps)
            if given.shape != self.ragged.lengths.shape:
                raise InputError(
                    f"expected a weight for each of the {len(self.ragged.lengths)} sequences"
                )
            if not (given.isfinite().all() and given.min() >= 0 and given.max() > 0):
                raise InputError("weights must be finite and not negative, and one must be above 0")
            self.weights = given
        return self

    def weighted(self, totals: Tensor) -> Tensor:
        """[sequence] times the weights. A weight of 0 silences even an impossible sequence."""
        if self.weights is None:
            return totals
        return totals.masked_fill(self.weights == 0, 0) * self.weights

    def by_sequence(self, values: Tensor) -> Any:
        """[sequence, ...] as arrays or tensors like the data; without that axis for just one."""
        single = len(values) == 1 and not self._is_list and self._mask is None
        values = values[0] if single else values
        return values.detach().cpu().numpy() if self._numpy else values

    def n_counted(self) -> Tensor:
        """The labelled steps, or all if there is no label: what a loss is the mean over."""
        everything = self.ragged.lengths.sum()
        labelled = everything if self.labels is None else (self.labels >= 0).sum()
        return labelled.where(labelled > 0, everything).clamp(min=1)

    def like_input(self, values: Tensor, padding: int) -> Any:
        """[step, ...] in the form of the data."""
        if self._shape is not None and self._mask is not None:
            inside = self._mask.reshape(-1, *[1] * (values.ndim - 1))
            return values.masked_fill(~inside, padding).unflatten(0, self._shape)
        if self._mask is not None:
            padded = values.new_full((*self._mask.shape, *values.shape[1:]), padding)
            values = padded.index_put_((self._mask.to(values.device),), values)
        parts = values.split(self.ragged.lengths.tolist()) if self._is_list else [values]
        results = [part.detach().cpu().numpy() if self._numpy else part for part in parts]
        return results if self._is_list else results[0]
