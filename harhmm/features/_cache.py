"""Features on disk, keyed by the samples, the settings and the code that computes them."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from harhmm._errors import InputError
from harhmm._io.files import cache_folder, replacing
from harhmm._jit.compile import source_digest
from harhmm.data import Recording, Windows


def file_for(recording: Recording, layout: Mapping[str, object]) -> Path:
    """The file for a recording's features under a fitted extractor's layout."""
    # The hash enters the fingerprint of stored checkpoints, through `identity`. They resume only
    # while this text stays the same to the byte, the word "Extractor" included.
    fields = ", ".join(f"{name}={value!r}" for name, value in layout.items() if name != "margin")
    extractor = f"Extractor({fields})"
    if layout["margin"]:
        extractor = f"({extractor}, {layout['margin']!r})"
    source = (recording.channels, recording.units, recording.rate_hz, recording.samples.dtype)
    key = hashlib.sha256(f"({extractor}, {source!r})".encode())
    for array in (recording.times, recording.samples):
        key.update(np.ascontiguousarray(array).data)
    code = source_digest(Path(__file__).with_name("_windowing.py"))
    return cache_folder() / "features" / f"{key.hexdigest()[:32]}-{code}.npy"


def identity(windows: Windows) -> bytes:
    """Bytes that identify the features. For cached ones they do not depend on the code."""
    source = windows.source
    return source.name.partition("-")[0].encode() if isinstance(source, Path) else source.tobytes()


def load(file: Path) -> Windows | None:
    """Read unlabelled windows, or return None if the file is missing or damaged."""
    try:
        windows = Windows.unlabelled(file, *np.load(file.with_suffix(".times.npy")))
        return windows if len(windows.features) == len(windows) else None
    except (OSError, ValueError, EOFError):
        return None


def store(file: Path, windows: Windows) -> Windows:
    """Write the windows, and return ones that read from the file if that succeeded."""
    times = np.stack([windows.starts, windows.closes])
    with suppress(InputError):  # a cache that cannot be written only costs time
        for path, array in ((file.with_suffix(".times.npy"), times), (file, windows.features)):
            with replacing(path) as temporary:
                np.save(temporary, array)
        return replace(windows, source=file)
    return windows
