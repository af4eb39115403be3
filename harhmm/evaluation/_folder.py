"""A run's folder holds one run. What an earlier one left there is moved aside, never deleted."""

import json
import platform
import shutil
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from harhmm._errors import InputError
from harhmm._io.files import write_text
from harhmm._version import __version__
from harhmm.data import natural_order

_EARLIER = "earlier"
_LOCK = ".running"
_EVALUATION_FILES = ("run.json", "metrics.json", "report.html", "predictions.csv")
_FILES = (*_EVALUATION_FILES, "config.yaml", "training.json", "curves.csv", "model.safetensors")
_FOLDERS = ("adapted", "checkpoints", "logs", "profiles", "wandb", "fold_[0-9]*")
_CHECKPOINTS = ("checkpoints/*.ckpt", "fold_*/checkpoints/*.ckpt")
_LIBRARIES = ("torch", "lightning", "hydra-core", "numpy", "numba", "scikit-learn", "scipy")


def find_runs(folder: Path) -> list[Path]:
    """List the finished runs within a sweep's folder, in the order of their names."""
    found = (file.parent.relative_to(folder) for file in folder.glob("*/**/metrics.json"))
    names = (str(run) for run in found if _EARLIER not in run.parts)
    return [folder / name for name in natural_order(names)]


class RunFolder:
    """Prepares a folder for the results of a training or an evaluation."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._copies: list[Path] = []

    def _stored_config(self) -> str | None:
        file = self._path / "config.yaml"
        return file.read_text("utf-8", "replace") if file.is_file() else None

    @property
    def holds_training(self) -> bool:
        """Whether a training has run here, to its end or not."""
        text = self._stored_config() or ""
        return text.startswith("data:") and "\nprotocol:\n" in text

    def evaluation_files(self) -> list[Path]:
        """List the files that an evaluation writes here."""
        return [self._path / name for name in _EVALUATION_FILES]

    def training_files(self) -> list[Path]:
        """List the files that a training writes here, and the checkpoints of an earlier one."""
        checkpoints = (file for pattern in _CHECKPOINTS for file in self._path.glob(pattern))
        return [*(self._path / name for name in _FILES), *checkpoints]

    def set_aside(self, names: Collection[str] = _FILES) -> Path | None:
        """Move an earlier run's files to `earlier/N`, and return that folder if there were any."""
        patterns = (*_FILES, *_FOLDERS) if self.holds_training else names
        if not (found := [path for pattern in patterns for path in self._path.glob(pattern)]):
            return None
        aside = next(p for n in count(1) if not (p := self._path / _EARLIER / str(n)).exists())
        try:
            aside.mkdir(parents=True)
            for path in found:
                path.rename(aside / path.name)
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be moved ({error.strerror})") from None
        warnings.warn(f"the files of an earlier run were moved to {aside}", stacklevel=1)
        return aside

    @contextmanager
    def claimed(self, about: dict[str, Any], config: str | None = None) -> Iterator[None]:
        """Begin a run here, and refuse any other until it has ended.

        The lock is the system's, so it also ends with a process that is killed.
        """
        lock = FileLock(self._path / _LOCK, timeout=0)
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self._path}: another run is using this folder; write somewhere else"
            ) from None
        except OSError as error:
            raise InputError(
                f"{self._path}: cannot be written ({error.strerror or error})"
            ) from None
        try:
            self._begin(about, config)
            yield
        finally:
            with suppress(OSError):
                (self._path / _LOCK).unlink()
            lock.release()

    def _begin(self, about: dict[str, Any], config: str | None) -> None:
        """Clear the folder, unless it holds this very run unfinished, and record how it started.

        The checkpoints of stages stay as copies, since this run may be able to resume from them.
        """
        unfinished = not (self._path / "metrics.json").exists()
        resumes = config is not None and unfinished and self._stored_config() == config
        replaced = _EVALUATION_FILES if config is None else _FILES
        if not resumes and (aside := self.set_aside(replaced)):
            for file in (file for pattern in _CHECKPOINTS for file in aside.glob(pattern)):
                self._copies.append(copy := self._path / file.relative_to(aside))
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(file, copy)
        versions = {"harhmm": __version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        about = about | {"cwd": str(Path.cwd()), "platform": platform.platform()}
        write_text(self._path / "run.json", json.dumps(about | {"versions": versions}, indent=1))
        if config is not None:
            write_text(self._path / "config.yaml", config)

    def drop_checkpoints_except(self, used: Collection[Path]) -> None:
        """Delete the copies of earlier checkpoints that belong to no stage of this run."""
        for copy in set(self._copies) - set(used):
            copy.unlink(missing_ok=True)
            with suppress(OSError):
                copy.parent.rmdir()
                copy.parent.parent.rmdir()
