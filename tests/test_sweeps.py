"""Sweeps, and the commands that score and compare stored runs."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from synthetic import wearer, write

from harhmm import InputError
from harhmm.evaluation import Comparison

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def small(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return "train", "data=table", f"data.path={folder}", "features=basic"


def read(file):
    return json.loads(Path(file).read_text())


def test_a_sweep_ends_with_its_table_and_without_an_earlier_sweeps_runs(harhmm, small):
    assert harhmm(*small, "-m", "model=lda", "seed=0,1,2,3,4", "out=sweep")[0] == 0
    code, out, errors = harhmm(*small, "-m", "model=lda,hmm_mle", "seed=0,1", "out=sweep")
    assert (code, "Job 3:" in out, "sweep/4/earlier/1" in errors) == (0, True, True)
    table = pd.read_csv("sweep/comparison.csv").set_index("model")
    assert (table.columns[0], table.loc["hmm_mle", "runs"]) == ("runs", "2 3")
    scores = [read(f"sweep/{job}/metrics.json")["time_error"] for job in (2, 3)]
    assert table.loc["hmm_mle", ["test_error", "test_error_sd"]].tolist() == pytest.approx(
        [np.mean(scores), np.std(scores, ddof=1)]
    )
    assert harhmm("compare", "sweep")[1].splitlines()[2:5] == out.splitlines()[-5:-2]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "local"])
def test_optuna_finds_the_least_validation_error(harhmm, small, launcher):
    search = "hparams_search=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=2"
    real = "train", "model=hmm_mle", "features=basic", "data.subjects=[1,2,3,4,5,6]"
    search += ("hydra.sweeper.sampler.seed=1",)
    code, _, errors = harhmm(*real, *search, f"hydra/launcher={launcher}", "out=search")
    assert code == 0, errors
    best = yaml.safe_load(Path("search/optimization_results.yaml").read_text())
    table = pd.read_csv("search/comparison.csv")
    assert table["validation_error"].nunique() == 2
    assert best["best_value"] == pytest.approx(table["validation_error"].min())
    assert best["best_params"] == pytest.approx(dict(table.iloc[0, :2]), rel=1e-5)


def test_no_test_subject_changes_the_validation_error(harhmm, tmp_path):
    found = []
    for tested in (6, 7):
        (files := tmp_path / str(tested)).mkdir()
        for number in (1, 2, 3, 4, tested):
            write(wearer(number, quirk=0.4), files / f"{number}.csv")
        given = "model=hmm_mle", "data=table", f"data.path={files}", f"out={files}/run"
        given += "features.copies=0", "model.em.epochs=1"
        assert harhmm("train", *given, f"protocol.test_subjects=[{tested}]")[0] == 0
        found.append(read(files / "run" / "metrics.json"))
    assert 0 < found[0]["validation_error"] == found[1]["validation_error"]
    assert found[0]["arer"] != found[1]["arer"]


def stored_run(folder, errors, validation, **settings):
    folder.mkdir()
    subjects = {str(number): {"arer": error} for number, error in enumerate(errors)}
    metrics = {"arer": np.mean(errors), "validation_error": validation, "per_subject": subjects}
    (folder / "metrics.json").write_text(json.dumps(metrics))
    (folder / "config.yaml").write_text(yaml.safe_dump(settings))
    return folder


def test_a_comparison_pairs_subjects_of_the_same_data(tmp_path):
    a, b, c = np.random.default_rng(0).uniform(1, 9, (3, 8)).tolist()
    comparison = Comparison(
        [
            stored_run(tmp_path / "a", a, 5, rate=1, seed=0, data={"path": "x"}),
            stored_run(tmp_path / "b", b, 7, rate=1, seed=1, data={"path": "x"}),
            stored_run(tmp_path / "c", c, 4, rate=2, seed=0, data={"path": "x"}),
            stored_run(tmp_path / "d", a, 9, rate=2, seed=0, data={"path": "y"}),
        ]
    )
    table, mean = comparison.table, np.mean([a, b], 0)
    assert (table["runs"].tolist(), table["validation_error"][1]) == (["c", "a b", "d"], 6)
    assert table["t_test_p"][1] == pytest.approx(stats.ttest_rel(mean, c).pvalue)
    assert table["wilcoxon_p"].isna().tolist() == [True, False, True]
    assert comparison.labels[2] == "rate=2 path=y"
    with pytest.raises(InputError, match="holds no finished run"):
        Comparison([tmp_path / "none"])


def test_evaluate_scores_a_stored_model_and_maps_names(harhmm, recognizer, model_file, tmp_path):
    new, out = wearer(8), tmp_path / "scores"
    file = write(replace(new, activities=("lie", "jog", "sit", "walk")), tmp_path / "new.csv")
    code, text, errors = harhmm("evaluate", model_file, file, "--out", out)
    metrics = read(out / "metrics.json")
    assert (code, metrics["only_in_labels"], metrics["only_in_model"]) == (0, ["jog"], ["run"])
    assert (metrics["arer"] > 20, "does not know jog" in errors, "accuracy" in text) == (True,) * 3
    harhmm("evaluate", model_file, file, "--out", out, "--rename", "jog=run")
    assert read(out / "metrics.json")["arer"] == recognizer.evaluate(new).metrics["arer"]
    assert len(pd.read_csv(out / "predictions.csv")) == metrics["n_windows"]
    assert (out / "report.html").exists()
    assert read(out / "earlier" / "1" / "metrics.json") == metrics

    merged = recognizer.evaluate(file, rename={"jog": "", "lie": "rest", "Sit": "rest"})
    assert set(merged.predictions["truth"]) == {"rest", "walk"}
    assert merged.metrics["labelled_s"] == pytest.approx(90, abs=0.1)
    assert merged.metrics["arer"] < 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["watch"], "share no activity"),
        (["watch", "--subjects", "77"], "unknown subject in --subjects '77'"),
        (["watch", "--rename", "fly=run"], "unknown activity to rename 'fly'"),
        (["watch", "--rename", "run"], "takes OLD=NEW"),
        (["watch", "--rate", "20"], "no options for reading"),
    ],
)
def test_evaluate_refuses_in_one_line(harhmm, model_file, arguments, message):
    code, _, errors = harhmm("evaluate", model_file, *arguments)
    assert (code, message in errors.splitlines()[-1]) == (1, True)


def test_a_sweep_in_which_a_job_fails_has_a_table_of_the_others(harhmm, small):
    code, _, errors = harhmm(*small, "-m", "model=lda", "protocol.test_subjects=1,99", "out=sweep")
    assert (code, "99" in errors) == (1, True)
    assert len(pd.read_csv("sweep/comparison.csv")) == 1
