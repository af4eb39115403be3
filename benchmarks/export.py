"""Exported models on real recordings: `python -m benchmarks.export HAPT`."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnxruntime

from benchmarks.publish import publish, race, require, table
from harhmm import Recognizer, Recording, datasets
from harhmm._types import Array
from harhmm.features import Framer

_STREAMED_HOPS = 200


def on_one_core(file: Path) -> onnxruntime.InferenceSession:
    """Open a file in ONNX Runtime, with one thread."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(file, options)


def as_model_input(model: Recognizer, recording: Recording) -> Recording:
    """Select the model's channels, and resample them to its rate."""
    samples = recording.samples[:, [recording.channels.index(name) for name in model.channels]]
    framer = Framer(samples.shape[1], recording.rate_hz, model.rate_hz, size=1, hop=1)
    frames = framer.push(np.arange(len(samples)) / recording.rate_hz, samples) + framer.close()
    samples = np.concatenate([frame.windows[..., 0] for frame in frames], dtype=np.float32)
    times = np.arange(len(samples)) / model.rate_hz
    return Recording(samples, times, model.rate_hz, model.channels, model.units)


def stream(session: onnxruntime.InferenceSession, hops: Array) -> None:
    """Feed the streaming form."""
    state = np.zeros(session.get_inputs()[1].shape)
    for hop in hops:
        state = session.run(None, {"samples": hop, "state": state})[1]


def measure(model: Recognizer, recordings: Sequence[Recording], folder: Path) -> list[str]:
    """The file's size, its agreement with `predict`, and the times of both forms."""
    model.export(file := folder / "whole.onnx")
    model.export(folder / "hop.onnx", streaming=True)
    whole, by_hop = on_one_core(file), on_one_core(folder / "hop.onnx")
    inputs = [as_model_input(model, recording) for recording in recordings]
    answers = [whole.run(None, {"samples": one.samples})[0].argmax(1) for one in inputs]
    expected = [model.predict(one, windows=True)["activity"] for one in inputs]
    same = np.array(model.activities)[np.concatenate(answers)] == np.concatenate(expected)
    require(same.mean() >= 0.995, f"the file agrees with predict on {same.mean():.2%}")
    samples = inputs[0].samples
    hops = np.resize(samples, (_STREAMED_HOPS, model.features.hop, samples.shape[1]))
    seconds = race(
        {
            "whole": lambda: whole.run(None, {"samples": samples}),
            "hop": lambda: stream(by_hop, hops),
        }
    )
    return [
        f"{file.stat().st_size / 1e6:.2f} MB",
        f"{same.sum():,} of {len(same):,}",
        f"{1e3 * seconds['whole'] / len(answers[0]):.2f} ms",
        f"{1e3 * seconds['hop'] / len(hops):.2f} ms",
    ]


def main(hapt: str) -> None:
    """Train on two thirds of each set's subjects, and run the files on the others."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, data, models in (
            ("watch", list(datasets.watch()), ("hmm_mmie", "hmm_paper", "hmm_conv")),
            ("hapt", list(datasets.hapt(hapt)), ("hmm_mmie", "everyday")),
        ):
            training = [one for one in data if int(one.subject) % 3]
            test = [one for one in data if not int(one.subject) % 3]
            for kind in models:
                model = (
                    Recognizer.load(kind) if kind == "everyday" else Recognizer.fit(training, kind)
                )
                rows.append([f"`{kind}` on `{name}`", *measure(model, test, Path(scratch))])
    header = ["", "file", "windows with the activity of `predict`", "a window", "a streamed hop"]
    publish("export.md", "export", table(header, rows))


if __name__ == "__main__":
    main(sys.argv[1])
