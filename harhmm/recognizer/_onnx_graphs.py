"""The parts of an exported model that surround its scores, in ONNX's own text syntax.

torch exports the middle, from `windows` [window, channel, sample] to log `scores` [window, state].
A traced loop would fix the length, so the windows and the recursions are written here. Both
recursions run in float64 logs, and keep their greatest value at 0.
"""

from typing import NamedTuple

import numpy as np
import onnx
from onnx import compose, numpy_helper, parser

from harhmm._types import Array

OPSET = 18
_IR_VERSION = 8  # that of this opset, so that older runtimes open the file
LOG_ZERO = -1e30  # a forbidden step; infinities would give NaN where a column has no other

# ONNX has no errors, but a runtime refuses an index that is out of range, and names the node.
_CHECK = """
    zeros = Sub(samples, samples)
    total = ReduceSum<keepdims=0>(zeros)
    is_nan = IsNaN(total)
    fault = Cast<to=7>(is_nan)
    [samples_must_be_finite] no_offset = Gather(first, fault)
"""
# From the `numbers` [window] of some windows to the `positions` [window, sample] of their samples.
_POSITIONS = """
    column = Unsqueeze(numbers, second)
    starts = Mul(column, hop)
    signed = Add(starts, offsets)
    positions = Abs(signed)
"""
_SCORES = """
    checked = Add(indices, no_offset)
    cut = Gather(signal, checked)
    windows = Transpose<perm=[0, 2, 1]>(cut)
    by_state = Scores(windows)
    by_phase = Gather<axis=1>(by_state, state_of_phase)
    scores = Max(by_phase, log_zero)
"""
# One step of the forward recursion, from the `prior` of this window to that of the `following`.
_FORWARD = """
    joint = Add(prior, score)
    best = ReduceMax<keepdims=0>(joint)
    alpha = Sub(joint, best)
    into = Add(log_transition_t, alpha)
    following = ReduceLogSumExp<keepdims=0>(into, second)
"""
_PROBABILITIES = """
    of_phases = Softmax<axis=1>(log_posteriors)
    of_activities = MatMul(of_phases, membership)
    probabilities = Cast<to=1>(of_activities)
"""

_WHOLE = f"""
harhmm (float[time, CHANNELS] samples) => (float[window, ACTIVITIES] probabilities) {{
    {_CHECK}
    signal = Identity(samples)
    shape = Shape(samples)
    length = Gather(shape, zero)
    spare = Sub(length, size)
    hops = Div(spare, hop)
    last = Max(hops, zero)
    count = Add(last, one)
    numbers = Range(zero, count, one)
    {_POSITIONS}
    # Beyond its end, too, the signal is reflected.
    end = Sub(length, one)
    twice = Add(end, end)
    period = Max(twice, one)
    forth = Mod(positions, period)
    back = Sub(period, forth)
    indices = Min(forth, back)
    {_SCORES}
    unused_prior, alphas = Scan(log_initial, scores) <
        num_scan_inputs = 1,
        body = forward (double[PHASES] prior, double[PHASES] score)
            => (double[PHASES] following, double[PHASES] alpha) {{ {_FORWARD} }}
    >
    unused_beta, betas = Scan(log_ones, scores) <
        num_scan_inputs = 1, scan_input_directions = [1], scan_output_directions = [1],
        body = backward (double[PHASES] later, double[PHASES] own)
            => (double[PHASES] earlier, double[PHASES] beta) {{
            beta = Identity(later)
            both = Add(later, own)
            top = ReduceMax<keepdims=0>(both)
            scaled = Sub(both, top)
            out_of = Add(log_transition, scaled)
            earlier = ReduceLogSumExp<keepdims=0>(out_of, second)
        }}
    >
    log_posteriors = Add(alphas, betas)
    {_PROBABILITIES}
}}
"""

# The state holds the number of hops so far, the log prior of the next window, and recent samples.
_ONE_HOP = f"""
harhmm (float[HOP, CHANNELS] samples, double[STATE_SIZE] state)
    => (float[window, ACTIVITIES] probabilities, double[STATE_SIZE] next_state) {{
    {_CHECK}
    counter, stored, history = Split(state, state_parts)
    earlier = Cast<to=7>(counter)
    hops_before = Squeeze(earlier)
    hops = Add(hops_before, one)
    flat_history = Cast<to=1>(history)
    rows = Reshape(flat_history, any_rows)
    signal = Concat<axis=0>(rows, samples)
    # The window that is due, among the neighbours that its score needs.
    due = Sub(hops, lag)
    number = Max(due, zero)
    wanted = Sub(number, before)
    low = Max(wanted, zero)
    high = Add(number, after)
    stop = Add(high, one)
    numbers = Range(low, stop, one)
    {_POSITIONS}
    seen = Mul(hops, hop)
    origin = Sub(seen, held)
    relative = Sub(positions, origin)
    indices = Min(relative, last_held)
    {_SCORES}
    place = Sub(number, low)
    score = Gather(scores, place)
    is_later = Greater(due, zero)
    prior = Where(is_later, stored, log_initial)
    {_FORWARD}
    # There is no row until the first window is complete.
    is_due = GreaterOrEqual(due, zero)
    kept = Unsqueeze(is_due, first)
    row = Unsqueeze(alpha, first)
    log_posteriors = Compress<axis=0>(row, kept)
    {_PROBABILITIES}
    counted = Cast<to=11>(hops)
    next_counter = Unsqueeze(counted, first)
    recent = Slice(signal, hop_at, end_at)
    flat_recent = Reshape(recent, flat)
    next_history = Cast<to=11>(flat_recent)
    next_state = Concat<axis=0>(next_counter, following, next_history)
}}
"""


class Framing(NamedTuple):
    """How samples become windows. The last three count samples."""

    n_channels: int
    size: int
    hop: int
    margin: int

    def lag(self, after: int) -> int:
        """Count the hops until a window and the `after` that follow it are complete."""
        return -(-(self.size + self.margin) // self.hop) + after


class Chain(NamedTuple):
    """The transitions [phase, phase], the start [phase], and the mask [state, activity].

    A phase is a state, unless durations divide each state into several.
    """

    log_transition: Array
    log_initial: Array
    membership: Array


def _constants(framing: Framing, chain: Chain) -> dict[str, object]:
    log_transition = chain.log_transition.clip(LOG_ZERO)
    n_phases, n_states = len(log_transition), len(chain.membership)
    state_of_phase = np.arange(n_phases) // (n_phases // n_states)
    return {
        "zero": 0,
        "one": 1,
        "first": [0],
        "second": [1],
        "size": framing.size,
        "hop": framing.hop,
        "offsets": np.arange(-framing.margin, framing.size + framing.margin),
        "log_zero": LOG_ZERO,
        "log_ones": np.zeros_like(chain.log_initial),
        "log_initial": chain.log_initial.clip(LOG_ZERO),
        "log_transition": log_transition,
        "log_transition_t": log_transition.T,
        "state_of_phase": state_of_phase,
        "membership": chain.membership[state_of_phase],
    }


def _assemble(
    text: str, sizes: dict[str, int], constants: dict[str, object], scores: onnx.ModelProto
) -> onnx.ModelProto:
    """Parse a graph, and put the exported middle in place of its node `Scores`."""
    for name, size in sizes.items():
        text = text.replace(name, str(size))
    graph, middle = parser.parse_graph(text), compose.add_prefix(scores, "scores/").graph
    nodes = list(graph.node)
    at = next(number for number, node in enumerate(nodes) if node.op_type == "Scores")
    ends = (nodes[at].input, [middle.input[0].name]), ([middle.output[0].name], nodes[at].output)
    into, out_of = (onnx.helper.make_node("Identity", *names) for names in ends)
    del graph.node[:]
    graph.node.extend([*nodes[:at], into, *middle.node, out_of, *nodes[at + 1 :]])
    graph.initializer.extend(middle.initializer)
    used = set(text.replace("(", " ").replace(")", " ").replace(",", " ").split())
    graph.initializer.extend(
        numpy_helper.from_array(np.asarray(value), name)
        for name, value in constants.items()
        if name in used
    )
    for node in graph.node:
        del node.metadata_props[:]  # torch notes the source's paths there
    opsets = [onnx.helper.make_opsetid("", OPSET)]
    return onnx.helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)


def _sizes(framing: Framing, chain: Chain) -> dict[str, int]:
    n_phases, n_activities = len(chain.log_initial), chain.membership.shape[1]
    return {"CHANNELS": framing.n_channels, "PHASES": n_phases, "ACTIVITIES": n_activities}


def smoothing_model(scores: onnx.ModelProto, framing: Framing, chain: Chain) -> onnx.ModelProto:
    """Make the model from all `samples` of a recording to its smoothed `probabilities`."""
    return _assemble(_WHOLE, _sizes(framing, chain), _constants(framing, chain), scores)


def filtering_model(
    scores: onnx.ModelProto, framing: Framing, chain: Chain, context: tuple[int, int]
) -> onnx.ModelProto:
    """Make the model that takes one hop. A score reads `context` windows before and after it."""
    before, after = context
    held = (framing.lag(after) + before) * framing.hop + framing.margin
    parts = [1, len(chain.log_initial), (held - framing.hop) * framing.n_channels]
    constants = _constants(framing, chain) | {
        "before": before,
        "after": after,
        "lag": framing.lag(after),
        "held": held,
        "last_held": held - 1,
        "state_parts": parts,
        "any_rows": [-1, framing.n_channels],
        "flat": [-1],
        "hop_at": [framing.hop],
        "end_at": [held],
    }
    sizes = _sizes(framing, chain) | {"HOP": framing.hop, "STATE_SIZE": sum(parts)}
    return _assemble(_ONE_HOP, sizes, constants, scores)
