"""Draw observations from an HMM: whole sequences, and the steps that follow given data."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from harhmm._errors import InputError, require_range
from harhmm._torch.devices import dtype_of, to_float64
from harhmm.emissions import Emission, lagged_for
from harhmm.inference import Sequences, by_state, require_possible, sample_prior
from harhmm.models._core import BaseHMM


class Forecast(NamedTuple):
    """The distribution of the observations to come, each [batch, step, feature].

    For a single sequence there is no batch axis.

    Attributes:
        mean: the expected value; for an angle, the circular mean.
        lower, upper: the ends of the central interval.

    Examples:
        >>> from harhmm import HMM
        >>> x = torch.tensor([1.0, 3.0]).repeat(50)
        >>> round(HMM(1).fit(x).forecast_observations(x).mean.item(), 3)
        2.0
    """

    mean: Any
    lower: Any
    upper: Any


def _emission(hmm: BaseHMM) -> Emission:
    if not isinstance(hmm.emission, Emission):
        raise InputError("sampling needs a fitted emission that is a distribution")
    return hmm.emission


def _rows_with(hmm: BaseHMM, inputs: Any, shape: tuple[int, ...]) -> Tensor:
    """Return steps [*shape, column] that hold the inputs in their columns, and else NaN."""
    emission, n_driving = _emission(hmm), hmm.transitions.n_inputs
    shares = n_driving and getattr(hmm.transitions, "shared", False)
    width = emission.n_features + (0 if shares else n_driving)
    columns = sorted({*emission.conditioning_columns(), *range(width - n_driving, width)})
    rows = torch.full(
        (*shape, width), torch.nan, dtype=dtype_of(hmm.transitions), device=hmm.device
    )
    if inputs is None and not columns:
        return rows
    if not columns:
        raise InputError("this model takes no inputs")
    if hmm.projection is not None or (shares and columns != emission.conditioning_columns()):
        raise InputError("inputs cannot be given to an emission that projects or models them")
    given = None if inputs is None else Sequences(inputs)
    if given is None or given.steps.shape != (rows[..., 0].numel(), len(columns)):
        raise InputError(f"this model needs inputs of the shape {[*shape, len(columns)]}")
    if not given.steps.isfinite().all():
        raise InputError("inputs must be finite")
    rows[..., columns] = given.steps.to(rows).view(*shape, -1)
    return rows


def sample(hmm: BaseHMM, n_steps: int, inputs: Any, seed: int | None) -> tuple[Tensor, Tensor]:
    """Draw one sequence's steps [time, column] and its states [time]."""
    require_range("n_steps", n_steps, 1)
    emission, rows = _emission(hmm), _rows_with(hmm, inputs, (n_steps,))
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    transition, initial = hmm.transitions(rows)
    phases = sample_prior(transition, initial, n_steps, generator)
    states = (phases // (len(initial) // hmm.n_states)).to(hmm.device)
    if inputs is None:
        return emission.sample(states, generator), states
    seen = rows[:, : emission.n_features]
    if not emission.conditioning_columns():
        seen[:] = emission.sample(states, generator)
    elif emission.appended_lags:
        raise InputError("a Product of an Autoregressive and a Regression cannot be sampled")
    else:
        seen[:] = emission.sample_given(states, seen, generator)
    return rows, states


def _lags_after(emission: Emission, features: Tensor, data: Sequences) -> Tensor:
    """Return [batch, lag * feature]: the last steps of each sequence, the latest first."""
    if not emission.appended_lags:
        return features.new_zeros(len(data.ragged.lengths), 0)
    ends = data.ragged.firsts + data.ragged.lengths - 1
    last: Tensor = lagged_for(emission, features, data.ragged)[ends].unflatten(
        1, (-1, features.shape[1])
    )
    last[:, 0] = last[:, 0].where(~last[:, 0].isnan(), last[:, 1])
    return last[:, :-1].flatten(1)


def forecast(
    hmm: BaseHMM,
    data: Sequences,
    n_steps: int,
    inputs: Any,
    level: float,
    n_samples: int,
    seed: int,
) -> list[Tensor]:
    """Return the three arrays of a `Forecast`."""
    require_range("n_steps", n_steps, 1)
    require_range("n_samples", n_samples, 2)
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level}")
    if (data.ragged.lengths == 0).any():
        raise InputError("a forecast of observations needs at least one step of each sequence")
    future = _rows_with(hmm, inputs, (len(data.ragged.lengths), n_steps))
    simulate = partial(_simulate, hmm, level=level, n_samples=n_samples, seed=seed)
    emission = _emission(hmm)
    seen = ~data.steps[:, _modelled_columns(emission)].isnan().all(1)
    if not emission.appended_lags or seen[data.ragged.firsts + data.ragged.lengths - 1].all():
        return list(simulate(data, future))
    # An autoregression must also draw the missing steps at each sequence's end.
    lengths, results = data.ragged.lengths.tolist(), []
    for steps, known, ahead in zip(
        data.steps.split(lengths), seen.split(lengths), future, strict=True
    ):
        end = 1 + int((known * torch.arange(len(known), device=known.device)).max())
        rows = torch.cat([steps[end:].to(ahead), ahead])[None]
        results.append(simulate(Sequences(steps[:end]), rows)[:, :, -n_steps:])
    return list(torch.cat(results, 1))


def _modelled_columns(emission: Emission) -> list[int]:
    return [c for c in range(emission.n_features) if c not in emission.conditioning_columns()]


def _simulate(
    hmm: BaseHMM, data: Sequences, future: Tensor, level: float, n_samples: int, seed: int
) -> Tensor:
    """Simulate all futures at once, step by step. Return their mean and their two quantiles."""
    emission, batch, trellis = _emission(hmm), len(future), hmm.trellis(data)
    require_possible(trellis.log_likelihood())
    shares = to_float64(trellis.final_phases())
    generator = torch.Generator().manual_seed(seed)
    phases = torch.multinomial(shares.cpu(), n_samples, True, generator=generator).to(hmm.device)
    lags = _lags_after(emission, hmm.emission_input(data.steps), data).repeat_interleave(
        n_samples, 0
    )
    ranks = [round((n_samples - 1) * (1 + sign * level) / 2) for sign in (-1, 1)]
    sequence, results = torch.arange(batch, device=hmm.device)[:, None], []
    for rows in future.unbind(1):
        matrices = to_float64(hmm.transitions(rows)[0]).exp().expand(batch, -1, -1)
        shares = (shares[:, None] @ matrices)[:, 0]
        drawn = torch.multinomial(
            matrices[sequence, phases].flatten(0, 1).cpu(), 1, generator=generator
        )
        phases, seen = drawn.view_as(phases).to(hmm.device), rows[:, : emission.n_features]
        states = phases.flatten() // (shares.shape[1] // hmm.n_states)
        given = torch.cat([seen.repeat_interleave(n_samples, 0), lags], 1)
        values = emission.sample_given(states, given, generator).to(given)
        lags = torch.cat([values, lags], 1)[:, : lags.shape[1]]
        values = values.view(batch, n_samples, -1)
        mean = values.mean(1)
        if not emission.appended_lags and (means := emission.means_given(seen)) is not None:
            mean = (by_state(shares, hmm.n_states)[..., None] * means).sum(1).to(mean)
        if angles := emission.circular_columns():  # their interval lies around the circular mean
            turns = values[..., angles]
            mean[:, angles] = centres = turns.sin().sum(1).atan2(turns.cos().sum(1))
            opposite = centres[:, None] - torch.pi
            values[..., angles] = opposite + (turns - opposite) % (2 * torch.pi)
        results.append(torch.stack([mean, *values.sort(1).values[:, ranks].unbind(1)]))
    return torch.stack(results, 2)[..., _modelled_columns(emission)]
