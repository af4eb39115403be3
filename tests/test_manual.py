"""The examples in the README and the docs, and the wheel."""

import io
import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from synthetic import wearer, write

ROOT = Path(__file__).parent.parent
# The first of the docs trains the model that the others load.
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").rglob("*.md"), key=lambda page: page.stem != "your-data"),
]


@pytest.mark.slow
def test_examples_run(no_pictures, harhmm, folder, tmp_path, monkeypatch):
    """Blocks of `python` and `sh` run, those with `file=` are saved, `console` ones are left.

    Blocks with the same `session=` share their names. To save time, a stage has two epochs at most.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("harhmm.training.Runner.capped", lambda _, epochs: min(epochs, 2))
    Path("recordings").symlink_to(folder)
    write(wearer(9), "walk.csv")
    pd.DataFrame(np.random.default_rng(0).random((50, 2)), columns=["a", "b"]).to_csv(
        "scores.csv", index=False
    )
    blocks = [
        block
        for page in PAGES
        for block in re.findall(
            r"```(\w+)(?: file=(\S+))?(?: session=(\w+))?\n(.*?)```", page.read_text(), re.DOTALL
        )
    ]
    assert len(blocks) > 15
    sessions = {}
    for language, file, session, text in blocks:
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(text)
        elif language == "python":
            exec(text, sessions.setdefault(session, {}) if session else {})
        for line in text.replace("\\\n", "").splitlines() if language == "sh" else ():
            command, _, given = line.partition(" < ")
            if given:
                monkeypatch.setattr(
                    sys, "stdin", SimpleNamespace(buffer=io.BytesIO(Path(given).read_bytes()))
                )
            program, *arguments = shlex.split(command, comments=True)
            code, _, errors = harhmm(*arguments)
            assert (program, code) == ("harhmm", 0), errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                for title in re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            ]


@pytest.mark.slow
def test_the_wheel_trains_and_predicts_outside_the_checkout(tmp_path):
    def run(*command):
        dropped = ("PYTHONPATH", "PYTHONUNBUFFERED")
        environment = {key: value for key, value in os.environ.items() if key not in dropped}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    venv.create(tmp_path / "new")
    python = tmp_path / "new" / "bin" / "python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        "--no-index",
        "--no-compile",
        *tmp_path.glob("*.whl"),
    )
    # The dependencies are borrowed; the editable harhmm among them is not, as its .pth is not read.
    (site,) = tmp_path.glob("new/lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert run(python, "-c", "import harhmm; print(harhmm.__file__)").startswith(str(site))
    assert (site / "harhmm" / "py.typed").exists()
    for file in (ROOT / "harhmm").rglob("*"):  # other tests compile the kernels; these are borrowed
        installed = site / file.relative_to(ROOT)
        if file.suffix == ".py":
            shutil.copystat(file, installed)
        elif file.suffix in (".nbi", ".nbc", ".pyc"):
            installed.parent.mkdir(exist_ok=True)
            shutil.copy(file, installed)
    train = [python.with_name("harhmm"), "train", "model=hmm_mmie", "data.subjects=[1,2,3]"]
    assert "error (ARER)" in run(*train, "out=run")
    shown = run(
        python.with_name("harhmm"),
        "predict",
        "run/model.safetensors",
        write(wearer(1), tmp_path / "a.csv"),
        "--out",
        "out.csv",
    )
    assert pd.read_csv(tmp_path / "out.csv")["end"].iloc[-1] == 120
    assert shown.endswith("Written: out.csv\n")
    assert ",still," in run(python.with_name("harhmm"), "predict", "everyday", "a.csv")


def test_the_public_names_are_those_of_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text()
    listed = {
        module: set(re.findall(r"`(\w+)`", names))
        for module, names in re.findall(r"^\| `(harhmm[\w.]*)` \| (.*) \|$", page, re.MULTILINE)
    }
    found = pkgutil.walk_packages([str(ROOT / "harhmm")], "harhmm.")
    public = map(import_module, ["harhmm", *(m.name for m in found if "._" not in m.name)])
    assert {m.__name__: set(m.__all__) for m in public if m.__all__} == listed
