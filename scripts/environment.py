"""Make `.venv`, and install harhmm into it: `python scripts/environment.py [EXTRA]`.

A torch that `.venv` or this Python has already is kept, unless it is too old. Otherwise the one of
`constraints.txt` is installed. $TORCH_INDEX overrules both: torch then comes from that index.
"""

import os
import subprocess
import sys
import tempfile
import venv
from importlib.util import find_spec
from pathlib import Path

SUPPORTED = ("3.11", "3.12", "3.13")
_OLDEST_TORCH = (2, 6)
_VERSION = "import sys; print('%d.%d' % sys.version_info[:2])"
_PACKAGES = "import sysconfig; print(sysconfig.get_path('purelib'))"
_HAS_TORCH = "from importlib.metadata import version; print(version('torch'))"


def _answer(python: Path, code: str) -> str:
    """What the code prints; nothing if it fails."""
    try:
        return subprocess.run([python, "-c", code], capture_output=True, text=True).stdout.strip()
    except OSError:
        return ""


def _pip(python: Path, *arguments: str) -> None:
    if subprocess.call([python, "-m", "pip", "install", "-q", *arguments]):
        sys.exit("error: pip could not install harhmm; its own message is above")


def _create(folder: Path, python: Path) -> None:
    if (version := "{}.{}".format(*sys.version_info)) not in SUPPORTED:
        sys.exit(
            f"error: harhmm needs Python {SUPPORTED[0]} to {SUPPORTED[-1]}, and this is {version}; "
            f"name another, as in: make train PYTHON=python{SUPPORTED[-1]}"
        )
    venv.create(folder, clear=True, with_pip=True, symlinks=os.name != "nt")
    if (torch := find_spec("torch")) and torch.origin:
        theirs = Path(torch.origin).parents[1]
        Path(_answer(python, _PACKAGES), "installed_torch.pth").write_text(f"{theirs}\n")


def main(extra: str = "") -> None:
    """In the current folder, which is the checkout."""
    folder = Path(".venv")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if _answer(python, _VERSION) not in SUPPORTED:
        _create(folder, python)
    pins = Path("constraints.txt").read_text().splitlines()
    pinned = next(pin for pin in pins if pin.startswith("torch=="))
    if index := os.environ.get("TORCH_INDEX"):
        _pip(python, "--force-reinstall", "--index-url", index, "torch")
    kept = _answer(python, _HAS_TORCH)
    if kept and tuple(map(int, kept.split(".")[:2])) < _OLDEST_TORCH:
        print(f"torch {kept} is too old for harhmm, so .venv gets {pinned}")
    elif kept:
        print(f"Keeping torch {kept}")
        if f"torch=={kept.partition('+')[0]}" != pinned:  # it may bring another Triton
            pins = [pin for pin in pins if not pin.startswith("triton==")]
        pins = [f"torch=={kept}" if pin == pinned else pin for pin in pins]
    with tempfile.TemporaryDirectory() as scratch:
        (constraints := Path(scratch, "constraints.txt")).write_text("\n".join(pins))
        _pip(python, "-c", str(constraints), "-e", f".[{extra}]" if extra else ".")


if __name__ == "__main__":
    main(*sys.argv[1:])
