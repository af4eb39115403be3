"""Run a model's encoder over windows once, so that later stages read its outputs as features."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from harhmm._io.files import replacing
from harhmm._torch.modes import evaluating
from harhmm.data import Windows
from harhmm.encoders import ByWindow, ChunkedEncoder
from harhmm.features import ENCODED_SUFFIX
from harhmm.models import HMM
from harhmm.training._processes import ProcessGroup

_CHUNK_WINDOWS = 4096


def encode_windows(hmm: HMM, windows: Windows) -> Windows:
    """Put any encoder's outputs in place of the windows' samples, in their augmentations too."""
    if not isinstance(encoder := hmm.encoder, ByWindow):
        return windows
    chunked, ends = ChunkedEncoder(encoder), windows.lengths.cumsum()
    with evaluating(encoder):
        parts = [
            chunked.push(
                torch.from_numpy(np.array(windows.features[at : min(at + _CHUNK_WINDOWS, end)])),
                at + _CHUNK_WINDOWS >= end,
            ).cpu()
            for first, end in zip(ends - windows.lengths, ends, strict=True)
            for at in range(first, end, _CHUNK_WINDOWS)
        ]
    features = torch.cat([part for part in parts if len(part)]).float().numpy()
    copies = tuple(encode_windows(hmm, version) for version in windows.copies)
    return replace(windows, source=features, copies=copies)


class CorpusEncoder:
    """Encodes a corpus. What was on disk goes to `folder`, and the processes share that work."""

    def __init__(self, folder: Path | None, group: ProcessGroup) -> None:
        self._folder, self._group, self._n_files = folder, group, 0

    def _stored(self, hmm: HMM, windows: Windows, folder: Path) -> Windows:
        file = folder / f"{self._n_files}{ENCODED_SUFFIX}"
        if self._n_files % self._group.size == self._group.rank:
            with replacing(file) as draft:
                np.save(draft, encode_windows(hmm, replace(windows, copies=())).features)
        self._n_files += 1
        copies = tuple(self._stored(hmm, version, folder) for version in windows.copies)
        return replace(windows, source=file, copies=copies)

    def __call__(self, hmm: HMM, corpus: Sequence[Windows]) -> list[Windows]:
        """Return the encoded windows. All processes must make this call."""
        is_cached = any(isinstance(windows.source, Path) for windows in corpus)
        if self._folder is None or not any(self._group.all_gather(is_cached)):
            return [encode_windows(hmm, windows) for windows in corpus]
        encoded = [self._stored(hmm, windows, self._folder) for windows in corpus]
        self._group.all_gather(None)  # every file is whole now
        return encoded


@contextmanager
def encoding_in(run_folder: Path | None, group: ProcessGroup) -> Iterator[CorpusEncoder]:
    """Keep encoded windows in a hidden folder of the run, and delete it after the block."""
    folder = run_folder and run_folder / ".encoded"
    try:
        yield CorpusEncoder(folder, group)
        group.all_gather(None)  # no process reads the files any more
    finally:
        if folder and not group.rank:
            shutil.rmtree(folder, ignore_errors=True)
