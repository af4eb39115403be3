"""A benchmark must not time a wrong answer, nor report a run of other code."""

import subprocess

import pytest

from benchmarks import compare, runs, versions
from benchmarks.cases import case
from benchmarks.inference import require_exact
from harhmm import inference

RIVALS = "benchmarks/rivals.py"
FAKE_TRAIN = """
import json, pathlib, sys
given = dict(argument.split("=") for argument in sys.argv[2:])
print(given, file=open(CALLS, "a"))
error = float(pathlib.Path("conf/error").read_text()) + int(given["seed"])
subjects = {str(n): {"time_error": error * n / 3.5} for n in range(1, 7)}
(out := pathlib.Path(given["out"])).mkdir(exist_ok=True)
(out / "metrics.json").write_text(json.dumps({"time_error": error, "per_subject": subjects}))
"""


@pytest.mark.parametrize("name", ["forward_backward", "log_likelihood", "viterbi"])
def test_answers_that_disagree_end_the_benchmark(name, monkeypatch):
    own, right = case(3, 40, 4), getattr(inference, name)
    assert set(require_exact(own)) == {"posteriors", "gradient", "viterbi"}
    monkeypatch.setattr(inference, name, lambda scores, *a, **k: right(scores / 2, *a, **k))
    with pytest.raises(SystemExit, match="THE ANSWERS DISAGREE"):
        require_exact(own)


@pytest.fixture
def code(tmp_path, monkeypatch):
    """A repository whose `harhmm train` notes its command, and reports the error in `conf`."""
    for name, text in {"harhmm/__main__.py": FAKE_TRAIN, "conf/error": "10", RIVALS: ""}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text.replace("CALLS", repr(str(tmp_path / "calls"))))
    for package in ("harhmm", "benchmarks"):
        (tmp_path / package / "__init__.py").touch()
    (tmp_path / "my data" / "daphnet").mkdir(parents=True)
    monkeypatch.setattr(runs, "_FAILURES", [])
    identity = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for command in ("init -q", "add .", "commit -qm first"):
        subprocess.run(["git", *identity, *command.split()], cwd=tmp_path, check=True)
    monkeypatch.setattr(versions, "ROOT", tmp_path)
    return tmp_path


def test_a_comparison_runs_only_the_cells_that_are_missing(code, capsys):
    def compared(error, *more):
        (code / "conf" / "error").write_text(error)
        (code / "calls").write_text("")
        compare.main(
            [str(code / "my data"), "--work", str(code / "work"), "--sets", "watch", *more]
        )
        return len((code / "calls").read_text().splitlines()), capsys.readouterr().out

    calls, table = compared("5")
    assert calls == 6
    assert "| watch | 11.00 ± 1.00 | 6.00 ± 1.00 | -45.5% | 6 / 0 | 0.031 |" in table
    assert compared("5") == (0, table)
    next(code.glob("work/*/*seed-1*/metrics.json")).unlink()  # as after an interruption
    assert compared("5") == (1, table)
    assert compared("5", "daphnet")[0] == 6
    assert compared("6")[0] == 3
    with pytest.raises(SystemExit):
        compared("10")
    assert "the two versions are the same" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="lacks hapt"):
        compared("5", "hapt")
    for error in ("broken", "7"):  # after a failure, no further run begins
        with pytest.raises(SystemExit, match="could not convert"):
            compared(error)


def test_the_sets_are_joined_by_the_geometric_mean():
    def seeds(error):
        return [{"time_error": error, "per_subject": {"a": {"time_error": error}}}] * 2

    table = compare.comparison({"x": seeds(1), "y": seeds(16)}, {"x": seeds(2), "y": seeds(2)})
    assert "| geometric mean | 4.00 ± 0.00 | 2.00 ± 0.00 | -50.0% | 1 / 1 |" in table
