"""Copies of the code that results are stored under, so that no result outlives its code."""

import hashlib
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
_FOLDERS, _FILES = ("harhmm", "conf"), ("benchmarks/__init__.py", "benchmarks/rivals.py")


def digest(code: Path) -> str:
    """Hash the names and contents of all files in a folder, but for compiled ones."""
    total = hashlib.sha256()
    for file in sorted(code.rglob("*")):
        if file.is_file() and "__pycache__" not in file.parts:
            total.update(file.relative_to(code).as_posix().encode() + b"\0" + file.read_bytes())
    return total.hexdigest()[:12]


def _export(revision: str, target: Path) -> None:
    command = ["git", "-C", str(ROOT), "archive", revision, *_FOLDERS, *_FILES]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        sys.exit(f"error: git cannot export {revision}: {done.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(target, filter="data")


def _copy_working_tree(target: Path) -> None:
    for folder in _FOLDERS:
        shutil.copytree(ROOT / folder, target / folder)  # with the kernels that are compiled
    (target / "benchmarks").mkdir()
    for file in _FILES:
        shutil.copy(ROOT / file, target / file)


def snapshot(work: Path, revision: str | None = None) -> Path:
    """Copy a git revision or the working tree to `work/DIGEST/code`, and return that folder.

    Runs start from the copy, so the working tree may change while they go on.
    """
    work.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        draft = Path(scratch, "code")
        if revision is None:
            _copy_working_tree(draft)
        else:
            _export(revision, draft)
        code = work.resolve() / digest(draft) / "code"
        if not code.exists():
            code.parent.mkdir(exist_ok=True)
            draft.rename(code)
    return code
