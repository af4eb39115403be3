import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from synthetic import wearer, without_pictures, write

from harhmm import Recognizer
from harhmm.cli import main

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_configure():
    import warm  # noqa: F401 (it imports Triton, so it must follow the variable above)


def pytest_collection_modifyitems(items):
    """Start the long files first, so that no worker is left alone with one at the end.

    The first two need different kernels, so that the workers do not compile the same at once.
    """
    first = "inference workflow manual cluster devices experiments lanes invariance options"
    places = {f"test_{name}": place for place, name in enumerate(first.split())}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    gc.freeze()  # what has been imported need not be searched for garbage
    gc.set_threshold(100_000, 20, 100)
    paths = str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    os.environ["HARHMM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def wearers():
    return [wearer(number) for number in range(1, 6)]


@pytest.fixture(scope="session")
def recognizer(wearers):
    return Recognizer.fit(wearers, "hmm_mle", states=2, windows_per_state=30)


@pytest.fixture(scope="session")
def model_file(recognizer, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    recognizer.save(path)
    return path


@pytest.fixture(scope="session")
def folder(wearers, tmp_path_factory):
    """The wearers as a user's CSV files."""
    path = tmp_path_factory.mktemp("recordings")
    for recording in wearers:
        write(recording, path / f"subject{recording.subject}.csv")
    return path


@pytest.fixture
def large_kernels(monkeypatch):
    """Give small problems to the kernels for large ones, and not to the compact kernels."""
    monkeypatch.setattr("harhmm.inference._backends.run.MAX_COMPACT_CYCLES", 0)


@pytest.fixture
def no_pictures():
    with without_pictures():
        yield


@pytest.fixture
def harhmm(capsys):
    """Run a command in this process; returns its exit code, output and errors."""

    def run(*arguments):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
