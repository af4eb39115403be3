"""Put the states of a fitted HMM into an order that does not depend on the seed."""

import copy
from typing import TYPE_CHECKING, Any

import torch

from harhmm._errors import InputError
from harhmm._part import Part, reorder_rows
from harhmm.inference import Sequences

if TYPE_CHECKING:
    from harhmm.models._hmm import HMM


def sort_states(hmm: "HMM", data: Sequences, by: Any) -> None:
    """Sort by the mean of the column `by` in each state, or by the keys `by`."""
    trellis = hmm._evaluate(data, None)[1]
    if isinstance(by, int | str):
        if isinstance(by, str) or not 0 <= by < data.steps.shape[1]:
            raise InputError(f"by must be a column's number, from 0 to {data.steps.shape[1] - 1}")
        column = data.steps[:, by, None]
        weights = trellis.posteriors() * ~column.isnan()
        keys = (weights * column.nan_to_num(0.0)).sum(0) / weights.sum(0)
    else:
        keys = torch.as_tensor(by).flatten().to(hmm.device)
    if len(keys) != hmm.n_states:
        raise InputError(f"by must be a column, or a number for each of the {hmm.n_states} states")
    order, twin = keys.argsort(stable=True), copy.deepcopy(hmm)
    twin.transitions._reorder(order)
    assert twin.emission is not None
    twin.emission._reorder(order) if isinstance(twin.emission, Part) else reorder_rows(
        twin.emission, order
    )
    # Only the scores can show where a module of the user's keeps its states.
    scores = twin._evaluate(data, None)[1].scores
    if not torch.allclose(scores, trellis.scores[:, order], rtol=1e-4, atol=1e-4):
        raise InputError(f"the states of {type(hmm.emission).__name__} cannot be reordered")
    hmm.load_state_dict(twin.state_dict())
