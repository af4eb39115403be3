"""Features on disk, keyed by the samples, the settings and the code that computes them."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from harhmm._compile import source_digest
from harhmm._errors import InputError
from harhmm._files import cache_folder, replacing
from harhmm.data._recording import Recording
from harhmm.data._windows import Windows


def file_for(recording: Recording, settings: object) -> Path:
    """`settings` must show in its `repr` all that it changes."""
    layout = (recording.channels, recording.units, recording.rate_hz, recording.samples.dtype)
    key = hashlib.sha256(repr((settings, layout)).encode())
    for array in (recording.times, recording.samples):
        key.update(np.ascontiguousarray(array).data)
    code = source_digest(Path(__file__).parent)
    return cache_folder() / "features" / f"{key.hexdigest()[:32]}-{code}.npy"


def identity(windows: Windows) -> bytes:
    """Tells features apart. For cached ones it is the same in every release."""
    source = windows.source
    return source.name.partition("-")[0].encode() if isinstance(source, Path) else source.tobytes()


def load(file: Path) -> Windows | None:
    """Unlabelled windows, if the file is there and whole."""
    try:
        windows = Windows.unlabelled(file, *np.load(file.with_suffix(".times.npy")))
        return windows if len(windows.features) == len(windows) else None
    except (OSError, ValueError, EOFError):
        return None


def store(file: Path, windows: Windows) -> Windows:
    """The same windows, read from the file if that could be written."""
    times = np.stack([windows.starts, windows.closes])
    with suppress(InputError):  # a cache that cannot be written only costs time
        for path, array in ((file.with_suffix(".times.npy"), times), (file, windows.features)):
            with replacing(path) as draft:
                np.save(draft, array)
        return replace(windows, source=file)
    return windows
