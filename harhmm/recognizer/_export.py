"""Export a pipeline as one ONNX file, from samples to probabilities; see `docs/export.md`."""

import copy
import io
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from textwrap import shorten
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch
from onnxscript import opset18 as op
from torch import Tensor, nn

from harhmm._errors import InputError, first_line
from harhmm._io.files import PathLike, replacing
from harhmm._types import Array
from harhmm._version import __version__
from harhmm.emissions import Gaussian, lags_of, log_scores
from harhmm.features import FeatureExtractor, framer_for
from harhmm.models import members_of
from harhmm.recognizer._onnx_graphs import (
    LOG_ZERO,
    OPSET,
    Chain,
    Framing,
    filtering_model,
    smoothing_model,
)
from harhmm.recognizer._pipeline import Pipeline
from harhmm.training import trellis_of

FORMAT_VERSION = 1
_MAX_WINDOW_SAMPLES = 2048  # filters and spectra become square matrices of this size
_TRIAL_WINDOWS = 48
_SCORE_TOLERANCE = 1e-3  # of the greatest score of a window


def _with_free_length(layer: nn.RNNBase, inputs: Any, outputs: Any) -> Any:
    """Give a recurrent layer's output the input's length; the exporter would fix the example's."""
    if not isinstance(steps := inputs[0], Tensor):
        return outputs
    axis = 1 if layer.batch_first and steps.ndim == 3 else 0
    return outputs[0].index_select(axis, torch.arange(steps.shape[axis])), outputs[1]


class _Scores(nn.Module):
    """From the consecutive windows [window, channel, sample] of a recording to log emissions."""

    log_weights: Tensor

    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__()
        self.bank, self.hmm = pipeline.extractor.module(), copy.deepcopy(pipeline.hmm).cpu()
        self.register_buffer("log_weights", pipeline.weighted(torch.zeros(self.hmm.n_states)))
        self.eval().requires_grad_(False)
        for part in self.hmm.modules():
            # ONNX cannot invert a matrix, so this copy keeps the inverse as a constant.
            if isinstance(part, Gaussian) and part.covariance != "diag":
                vars(part)["whitener"] = part.whitener().clone
            if isinstance(part, nn.RNNBase):
                part.register_forward_hook(_with_free_length)

    def forward(self, windows: Tensor) -> Tensor:
        rows = self.bank(windows)
        if self.hmm.encoder is not None:
            rows = self.hmm.encoder(rows[None])[0][0]
        assert self.hmm.emission is not None
        scores = log_scores(self.hmm.emission, rows, None, self.hmm.n_states)
        return (scores + self.log_weights).double()


def _in_float32(operator: Any) -> Any:
    """Translate an operation that ONNX Runtime has no float64 kernel for."""

    def translation(values: Any) -> Any:
        return op.CastLike(operator(op.Cast(values, to=onnx.TensorProto.FLOAT)), values)

    return translation


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide the exporter's progress and its remarks on torch's internals. The result is tested."""
    previous, text = logging.root.manager.disable, io.StringIO()
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(text), redirect_stderr(text):
            yield
    finally:
        logging.disable(previous)


def _refusal(pipeline: Pipeline, cause: str) -> InputError:
    """Name the model by the classes at the leaves of its members."""
    members = members_of(pipeline.hmm)
    kinds = {
        type(part).__name__: None for name in members.names for part in members[name].modules()
    }
    own = [kind for kind in kinds if not hasattr(nn, kind) and not kind.startswith("Project")]
    return InputError(f"a model with {', '.join(own or kinds)} cannot be exported: {cause}")


def _exported(scores: _Scores, windows: Tensor) -> onnx.ModelProto:
    aten: Any = torch.ops.aten
    table = {aten.asin.default: _in_float32(op.Asin), aten.asinh.default: _in_float32(op.Asinh)}
    with _quietly():
        program = torch.onnx.export(
            scores,
            (windows,),
            dynamo=True,
            opset_version=OPSET,
            dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
            custom_translation_table=table,
        )
    assert program is not None
    return program.model_proto


def _trial_samples(extractor: FeatureExtractor) -> Array:
    """Make up a recording whose motion grows from stillness, under a gravity that turns."""
    count = int(extractor.size) + (_TRIAL_WINDOWS - 1) * extractor.hop + extractor.hop // 2
    random, shape = np.random.default_rng(0), (count, len(extractor.channels))
    seconds = np.arange(count)[:, None] / extractor.rate_hz
    hertz, phases = random.uniform(0.5, 3, (2, shape[1]))
    waves = np.sin(2 * np.pi * hertz * seconds) + 0.3 * random.normal(size=shape)
    tilts = 0.8 * np.sin(np.linspace(0, 4, count)[:, None] + 3 * phases)
    tilts *= [channel[:-2] in extractor.with_gravity for channel in extractor.channels]
    return np.asarray(tilts + np.geomspace(0.003, 1, count)[:, None] * waves, np.float32)


def _windows(samples: Array, extractor: FeatureExtractor) -> Tensor:
    """Cut the windows as `predict` does."""
    framer = framer_for(extractor, extractor.rate_hz)
    frames = framer.push(np.arange(len(samples)) / extractor.rate_hz, samples) + framer.close()
    return torch.from_numpy(np.concatenate([frame.windows for frame in frames], dtype=np.float32))


def _context(pipeline: Pipeline) -> tuple[int, int]:
    """Count the windows before and after its own that a score reads."""
    context = 0 if pipeline.encoder is None else pipeline.encoder.context
    lags = lags_of(pipeline.hmm.emission)
    if context is None or (pipeline.reads_whole_sequences and not lags):
        raise _refusal(pipeline, "it reads whole recordings, so it cannot take one hop at a time")
    return context + lags, context


def _run(model: onnx.ModelProto, samples: Array, hop: int | None) -> tuple[Array, Array]:
    """Run a model, hop by hop if that is given, and return its probabilities and its scores."""
    model = copy.deepcopy(model)
    model.graph.output.add().name = "scores" if hop is None else "score"
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    if hop is None:
        probabilities, scores = session.run(None, {"samples": samples})
        return probabilities, scores
    state, rows = np.zeros(session.get_inputs()[1].shape), []
    for at in range(0, len(samples) - hop + 1, hop):
        due, state, score = session.run(None, {"samples": samples[at : at + hop], "state": state})
        rows += [(row, score) for row in due]
    return np.stack([row for row, _ in rows]), np.stack([score for _, score in rows])


def _compare(
    model: onnx.ModelProto,
    scores: _Scores,
    extractor: FeatureExtractor,
    samples: Array,
    streaming: bool,
) -> None:
    """Compare the file's scores with ours, and then its recursion with ours on those scores."""
    probabilities, theirs = _run(model, samples, extractor.hop if streaming else None)
    theirs = theirs[:, :: theirs.shape[1] // scores.hmm.n_states]  # one phase of each state
    ours = scores(_windows(samples, extractor)).numpy()[: len(theirs) if streaming else None]
    allowed = _SCORE_TOLERANCE * (1 + np.abs(np.nan_to_num(ours, neginf=0)).max(1, keepdims=True))
    if ours.shape != theirs.shape or not (np.abs(ours.clip(LOG_ZERO) - theirs) <= allowed).all():
        raise ValueError("its scores in ONNX Runtime differ from those in torch")
    graph = scores.hmm.transitions
    trellis = trellis_of(graph, torch.tensor(theirs), np.array([len(theirs)]))
    of_states = trellis.filter() if streaming else trellis.posteriors()
    if not np.allclose(probabilities, of_states @ graph.membership().double(), atol=1e-4):
        raise ValueError("its probabilities in ONNX Runtime differ from those in torch")


def _metadata(pipeline: Pipeline) -> dict[str, Any]:
    extractor = pipeline.extractor
    return {
        "format_version": FORMAT_VERSION,
        "activities": pipeline.activities,
        "channels": extractor.channels,
        "units": extractor.units,
        "rate_hz": extractor.rate_hz,
        "hop": extractor.hop,
        "size": extractor.size,
    }


def _checked_model(pipeline: Pipeline, streaming: bool) -> onnx.ModelProto:
    extractor, scores = pipeline.extractor, _Scores(pipeline)
    framing = Framing(len(extractor.channels), int(extractor.size), extractor.hop, extractor.margin)
    graph = scores.hmm.transitions
    parts = graph.log_transition(), graph.log_initial(), graph.membership()
    chain, metadata = Chain(*(part.double().numpy() for part in parts)), _metadata(pipeline)
    samples = _trial_samples(extractor)
    scores(windows := _windows(samples, extractor))  # which also finds how each member is called
    if streaming:
        context = _context(pipeline)
        metadata["lag"] = framing.lag(context[1])
        model = filtering_model(_exported(scores, windows), framing, chain, context)
    else:
        model = smoothing_model(_exported(scores, windows), framing, chain)
        _compare(model, scores, extractor, samples[-framing.size :], streaming)
    _compare(model, scores, extractor, samples[framing.hop * 5 :], streaming)
    model.producer_name, model.producer_version = "harhmm", __version__
    onnx.helper.set_model_props(model, {key: json.dumps(v) for key, v in metadata.items()})
    onnx.checker.check_model(model)
    return model


def export_onnx(pipeline: Pipeline, path: PathLike, streaming: bool) -> None:
    """Build the file, test it in ONNX Runtime, and only then write it."""
    if pipeline.extractor.module().n_samples > _MAX_WINDOW_SAMPLES:
        raise InputError(f"windows of over {_MAX_WINDOW_SAMPLES:,} samples cannot be exported")
    if not all(getattr(part, "is_exportable", True) for part in pipeline.hmm.modules()):
        raise _refusal(pipeline, "ONNX Runtime cannot run it; train hmm_mmie or hmm_paper instead")
    with replacing(path) as draft, torch.no_grad():
        try:
            model = _checked_model(pipeline, streaming)
        except InputError:
            raise
        except Exception as error:  # the exporter and the runtime have many classes of errors
            raise _refusal(pipeline, shorten(first_line(error.__cause__ or error), 160)) from error
        draft.write_bytes(model.SerializeToString())
