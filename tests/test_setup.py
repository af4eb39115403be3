"""The script that makes `.venv`. pip itself is replaced by a record of what it was asked."""

import sys
import venv
from pathlib import Path

import pytest
import torch

from scripts import environment, lowest


@pytest.fixture
def asked(tmp_path, monkeypatch):
    calls, create = [], venv.create

    def pip(python, *arguments):
        calls.append(Path(arguments[1]).read_text() if arguments[0] == "-c" else arguments)

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCH_INDEX", raising=False)
    monkeypatch.setattr(environment, "_pip", pip)
    monkeypatch.setattr(venv, "create", lambda at, **own: create(at, **own | {"with_pip": False}))
    Path("constraints.txt").write_text("torch==1.0\ntriton==1.0\nruff==1.0\n")
    return calls


def test_an_installed_torch_is_kept_and_a_broken_environment_is_made_anew(asked):
    Path(".venv/bin").mkdir(parents=True)
    Path(".venv/bin/python").symlink_to("gone")
    environment.main()
    assert asked == [f"torch=={torch.__version__}\nruff==1.0"]


def test_without_one_the_pin_holds_or_the_index_that_is_given(asked, monkeypatch):
    monkeypatch.setattr(environment, "find_spec", lambda name: None)
    environment.main()
    assert asked == ["torch==1.0\ntriton==1.0\nruff==1.0"]
    monkeypatch.setenv("TORCH_INDEX", "file:///wheels")
    environment.main()
    assert asked[1][-3:] == ("--index-url", "file:///wheels", "torch")


def test_an_unsupported_python_is_refused_before_anything_is_made(asked, monkeypatch):
    monkeypatch.setattr(sys, "version_info", (3, 14, 0))
    with pytest.raises(SystemExit, match=r"3\.11 to 3\.13, and this is 3\.14"):
        environment.main()
    assert not Path(".venv").exists()


def test_a_torch_that_is_too_old_is_not_kept(asked, monkeypatch):
    answers = {environment._VERSION: "3.11", environment._HAS_TORCH: "2.5.1+cu121"}
    monkeypatch.setattr(environment, "_answer", lambda _, code: answers[code])
    environment.main()
    assert asked == ["torch==1.0\ntriton==1.0\nruff==1.0"]


def test_the_lowest_versions_are_those_declared(monkeypatch, pytestconfig):
    monkeypatch.chdir(pytestconfig.rootpath)
    assert {"torch==2.6", "torchmetrics==1.6.2", "seglearn==1.2.5"} <= set(lowest.lowest([]))
    assert "torch==2.6" not in lowest.lowest(["torch"])
