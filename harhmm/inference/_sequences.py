"""Take sequences in the forms that users have, and give results back in the same form."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from harhmm._errors import InputError
from harhmm._torch.devices import holds, is_transformed, lacks_float64, upload
from harhmm.inference._ragged import Ragged

_EXACT_IN_FLOAT32, _EXACT_IN_FLOAT64 = 2**24, 2**53


def _require_exact(array: np.ndarray) -> None:
    """Refuse numbers that float64 would round."""
    if array.dtype.kind in "iuO" and array.size:
        if max(int(array.max()), -int(array.min())) > _EXACT_IN_FLOAT64:
            raise InputError("integers beyond 2**53 have no exact float; subtract an offset first")
    elif array.itemsize > 8 and not np.array_equal(array, array.astype(float), equal_nan=True):
        raise InputError("these long doubles do not fit float64; round them with astype(float)")


def _tensor(value: Any) -> Tensor:
    """Convert numbers of any type without loss. Masked and null values become NaN."""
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
            for column in [value] if value.ndim == 1 else (series for _, series in value.items()):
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


class Supervision:
    """The base of labels that rule out paths as a whole, rather than step by step.

    Examples:
        >>> class EndsIn(Supervision):
        ...     def constrain(self, trellis):
        ...         labels = torch.full(trellis.scores.shape[:2], -1)
        ...         labels[:, -1] = 1
        ...         return trellis.constrained(labels)
        >>> from harhmm.inference import Trellis
        >>> trellis = Trellis(torch.zeros(1, 3, 2), torch.zeros(2, 2), torch.zeros(2))
        >>> trellis.constrained(EndsIn()).viterbi().states
        tensor([[0, 0, 1]])
    """

    def constrain(self, trellis: Any) -> Any:
        """Rule out the paths that disagree.

        Args:
            trellis: a `Trellis`.

        Returns:
            The `Trellis` of the paths that agree.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a constrain method")

    def guess_labels(self, lengths: Tensor) -> Tensor | None:
        """Guess labels from which a fit can initialise the model: a flat start.

        Args:
            lengths: [batch].

        Returns:
            [step], for the sequences end to end; by default None, for no guess.
        """
        return None


class Sequences:
    """Holds a batch's steps end to end, and remembers which of three forms it came in.

    The forms are [time] or [time, feature], cut by `lengths` as in hmmlearn; a list of such arrays;
    and [batch, time, feature], padded past `lengths`.

    Attributes:
        steps: [step, feature]. While torch records or transforms, the padding stays, as zeros.
        labels: [step], or None.
        weights: [sequence], or None.
    """

    labels: Tensor | None = None
    supervision: Supervision | None = None  # in place of `labels`
    weights: Tensor | None = None
    samples: "Sequences | None" = None  # that an encoder has turned into these steps
    _is_list = _numpy = False
    _shape: tuple[int, ...] | None = None  # of padded data: [batch, time]
    _rows: Tensor | None = None  # its real steps, as indices into [batch * time]; None for all
    _inside: Tensor | None = None  # its real steps as a mask, if the padding stays

    def __init__(self, data: Any, lengths: Any = None) -> None:
        self._is_list = _is_list_of_sequences(data)
        self._numpy = not isinstance(data[0] if self._is_list else data, Tensor)
        sizes = None if lengths is None else _tensor(lengths).flatten()
        if isinstance(data, Tensor) and is_transformed(data) and (data.ndim == 3 or sizes is None):
            self._keep_padding(data, sizes)
            return
        if sizes is not None and sizes.is_floating_point() and (sizes % 1 != 0).any():
            raise InputError("lengths must be whole numbers")
        sizes = self._take_steps(data, None if sizes is None else sizes.long().cpu())
        if not self.steps.numel():
            raise InputError("there is no data")
        if self.steps.is_complex():
            raise InputError("sequences must hold real numbers")
        if sizes.min() < 0 or sizes.sum() != len(self.steps):
            raise InputError(f"lengths must add up to the {len(self.steps)} steps")
        self.ragged = Ragged(sizes, device=self.steps.device)

    @classmethod
    def of_steps(cls, steps: Tensor, ragged: Ragged) -> "Sequences":
        """Take steps [step, feature] that lie end to end, without any check."""
        sequences = cls.__new__(cls)
        sequences.steps, sequences.ragged = steps, ragged
        return sequences

    def _keep_padding(self, data: Tensor, sizes: Tensor | None) -> None:
        self._shape = tuple(data.shape[:2] if data.ndim == 3 else data.shape[:1])
        batch = data if data.ndim == 3 else data.reshape(1, data.shape[0], -1)
        if sizes is None:
            sizes = torch.full((batch.shape[0],), batch.shape[1], device=data.device)
        sizes = sizes.to(data.device)
        self._inside = (torch.arange(batch.shape[1], device=data.device) < sizes[:, None]).flatten()
        self.steps = batch.flatten(0, 1).masked_fill(~self._inside[:, None], 0)
        self.ragged = Ragged(sizes, padded=True)

    def _take_steps(self, data: Any, sizes: Tensor | None) -> Tensor:
        """Set `steps`, and return the lengths on the host."""
        if self._is_list:
            parts = [part[:, None] if part.ndim == 1 else part for part in map(_tensor, data)]
            if len({part.shape[1:] for part in parts}) > 1 or parts[0].ndim != 2:
                raise InputError("each sequence must be [time, feature], with the same features")
            found = torch.tensor([len(part) for part in parts])
            if sizes is not None and sizes.tolist() != found.tolist():
                raise InputError("a list of sequences has lengths of its own, and these differ")
            if len({part.dtype for part in parts}) > 1:
                parts = [part.double() for part in parts]
            self.steps = torch.cat(parts)
            return found
        if (array := _tensor(data)).ndim == 3:
            batch, time = self._shape = array.shape[:2]
            sizes = torch.full((batch,), time) if sizes is None else sizes
            if len(sizes) != batch or (sizes > time).any():
                raise InputError(f"lengths must be {batch} numbers, at most {time}")
            if (sizes < time).any():
                inside = torch.arange(time) < sizes[:, None]
                self._rows = upload(inside.flatten().nonzero()[:, 0], array.device)
            self.steps = self.flatten(array)
            return sizes
        if array.ndim not in (1, 2):
            raise InputError(f"expected 1 to 3 axes, not the shape {list(array.shape)}")
        self.steps = array[:, None] if array.ndim == 1 else array
        return torch.tensor([len(array)]) if sizes is None else sizes

    def cuts_off_data(self, data: Any) -> bool:
        """Whether `data` is a batch in which no sequence is whole, and the rest is no padding."""
        if self._shape is None or self._rows is None or self.ragged.lengths.max() == self._shape[1]:
            return False
        last = _tensor(data)[:, -1].double().nan_to_num()
        return bool((last != last[0]).any())

    def require_finite(self) -> None:
        """Refuse an infinite value, and name its place."""
        if not self.steps.is_floating_point() or is_transformed(self.steps):
            return
        steps = self.steps.detach()
        # On a CPU the plain sum is much quicker, and settles the usual case.
        if (steps.is_cpu and steps.sum().isfinite()) or holds(steps.nansum().abs() < torch.inf):
            return
        if (wrong := self.steps.isinf().any(1)).any():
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
        self.steps = self.steps.to(device, torch.float32 if lacks_float64(device) else dtype)
        self.ragged = self.ragged.to(self.steps.device)
        return self

    def end_to_end(self) -> "Sequences":
        """Return the same batch as if it had come as one tensor [step, feature]."""
        flat = Sequences.of_steps(self.steps, self.ragged)
        flat.labels, flat.weights, flat.samples = self.labels, self.weights, self.samples
        flat.supervision = self.supervision
        return flat

    def padded(self) -> Tensor:
        """Return the steps as [batch, time, feature], with zeros in the padding."""
        if self._inside is not None or (self._shape is not None and self._rows is None):
            return torch.unflatten(self.steps, 0, (len(self.ragged.lengths), -1))
        if self._shape is not None:
            return self.unflatten(self.steps, 0)  # type: ignore[no-any-return]
        return pad_sequence(list(self.steps.split(self.ragged.lengths.tolist())), True)

    def encoded(self, encoder: Callable[[Tensor, Tensor], Any]) -> "Sequences":
        """Pass the batch through an encoder. Its steps keep the form that the samples came in."""
        result = encoder(self.padded(), self.ragged.host_lengths)
        if not (isinstance(result, tuple) and len(result) == 2 and result[0].ndim == 3):
            raise InputError(
                "an encoder must return steps [batch, step, feature] and their lengths"
            )
        steps = Sequences(*result)
        steps._is_list, steps._numpy, steps.samples = self._is_list, self._numpy, self
        if self._shape is None:
            steps._shape = steps._rows = None
        return steps

    def flatten(self, values: Any) -> Tensor:
        """Turn values in the form of the data into [step, ...]."""
        if _is_list_of_sequences(values):
            parts = [_tensor(part) for part in values]
            mixed = len({part.dtype for part in parts}) > 1
            return torch.cat([part.double() for part in parts] if mixed else parts)
        tensor = _tensor(values)
        if self._shape is None or tensor.shape[: len(self._shape)] != self._shape:
            return tensor
        tensor = tensor.flatten(0, len(self._shape) - 1)
        return (
            tensor if self._rows is None else tensor.index_select(0, self._rows.to(tensor.device))
        )

    def unflatten(self, values: Tensor, padding: int) -> Any:
        """Turn [step, ...] into tensors in the form of the data."""
        if self._shape is None:
            return list(values.split(self.ragged.lengths.tolist())) if self._is_list else values
        if self._inside is not None:
            values = values.masked_fill(~self._inside.view(-1, *[1] * (values.ndim - 1)), padding)
        elif self._rows is not None:
            padded = values.new_full((self._shape[0] * self._shape[1], *values.shape[1:]), padding)
            values = padded.index_put_((self._rows.to(values.device),), values)
        return torch.unflatten(values, 0, self._shape)

    def like_input(self, result: Any) -> Any:
        """Convert a tensor, or a list of them, to NumPy unless the data were tensors."""
        if isinstance(result, list):
            return [self.like_input(part) for part in result]
        return result.detach().cpu().numpy() if self._numpy else result

    def by_sequence(self, values: Tensor) -> Any:
        """Convert [sequence, ...] like `like_input`; for a lone sequence, drop that axis."""
        single = len(values) == 1 and not self._is_list and self._shape is None
        return self.like_input(values[0] if single else values)

    def read_labels(self, labels: Any, n_labels: int) -> Tensor:
        """Check labels, which are in the form of the data or end to end, and return them [step]."""
        try:
            flat = upload(self.flatten(labels), self.steps.device)
        except InputError:
            raise InputError(
                f"labels must be numbers from 0 to {n_labels - 1}, or -1 for unknown; "
                "np.unique(names, return_inverse=True) turns names into those"
            ) from None
        samples = self.samples if self._inside is None and len(flat) != len(self.steps) else None
        if samples is not None and len(samples.flatten(labels)) == len(samples.steps):
            return samples.read_labels(labels, n_labels)[self._centres(samples.ragged)]
        if self._inside is not None:
            return flat.long().flatten().masked_fill(~self._inside, -1)
        flat = flat.flatten() if self._is_list or flat.shape[1:] == (1,) else flat
        if flat.shape != self.steps.shape[:1]:
            raise InputError(f"expected a label for each of the {len(self.steps)} steps")
        flat = flat.nan_to_num(-1) if flat.is_floating_point() else flat.long()
        if not holds(flat == flat.long().clamp(-1, n_labels - 1)):
            raise InputError(f"labels must lie between -1 and {n_labels - 1}, and be whole")
        return flat.long()

    def _centres(self, samples: Ragged) -> Tensor:
        """Return the index of the sample in the middle of each step, [step]."""
        sequence = torch.repeat_interleave(self.ragged.lengths)
        halves = 2 * self.ragged.positions(len(self.steps)) + 1
        within = halves * samples.lengths[sequence] // (2 * self.ragged.lengths[sequence])
        return samples.firsts[sequence] + within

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
        """Multiply [sequence] by the weights. A weight of 0 cancels even a total of -inf."""
        if self.weights is None:
            return totals
        return totals.masked_fill(self.weights == 0, 0) * self.weights
