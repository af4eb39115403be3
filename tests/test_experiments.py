"""`train`: protocols, result files and the command line."""

import json
import re
from dataclasses import replace
from itertools import zip_longest

import hydra
import numpy as np
import pandas as pd
import pytest
import yaml
from omegaconf import OmegaConf
from sklearn.metrics import precision_recall_fscore_support
from synthetic import corpus_of, wearer, write

from harhmm import Recognizer
from harhmm._config.settings import CONF, presets, settings
from harhmm.adaptation._base import split_bouts, split_windows
from harhmm.evaluation import Evaluation
from harhmm.experiments._config import Config
from harhmm.experiments._protocols import Protocol, folds
from harhmm.experiments._studies import rebuilt

GROUPS = ("model", "data", "features", "protocol", "adapt", "trainer", "experiment")
GROUPS += ("callbacks", "logger", "debug", "hparams_search")

FEW_FEATURES = "features.bank=basic", "features.copies=0"
BRIEF = "features.bank=basic", "features.copies=1", "trainer.max_epochs=1"


@pytest.fixture
def train(harhmm, folder, tmp_path, monkeypatch):
    """Train on the made-up wearers, without drawing; returns the metrics."""

    def run(*overrides, out="run", path=folder, draw=False):
        with monkeypatch.context() as patch:
            if not draw:
                patch.setattr("harhmm.evaluation._report.png", lambda _: b"")
            code, _, errors = harhmm(
                "train", "data=table", f"data.path={path}", f"out={tmp_path / out}", *overrides
            )
        assert code == 0, errors
        return json.loads((tmp_path / out / "metrics.json").read_text())

    return run


def test_every_preset_composes():
    """Each experiment stands alone, and the other groups share their compositions."""
    others = ([f"{g}={name}" for name in presets(g)] for g in GROUPS if g != "experiment")
    commands = [list(filter(None, choices)) for choices in zip_longest(*others)]
    commands += [[f"experiment={name}"] for name in presets("experiment")]
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        for command in commands:
            values = OmegaConf.to_container(hydra.compose("config", command), resolve=True)
            assert "_target_" in settings(Config, "", values).model.emission, command


def test_the_command_shows_the_composed_config(harhmm):
    code, out, _ = harhmm("train", "experiment=map", "--cfg", "job", "--resolve")
    assert code == 0
    assert settings(Config, "", yaml.safe_load(out)).adapt.method == "map"


@pytest.mark.slow
def test_the_main_job_on_real_recordings(harhmm, tmp_path):
    code, out, errors = harhmm("train", "model=hmm_mmie", f"out={tmp_path}")
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    table = pd.read_csv(tmp_path / "predictions.csv")
    assert (code, "GPU" in out + errors, f"{metrics['arer']:.2f}%" in out) == (0, False, True)
    assert list(table) == [
        "subject",
        "recording",
        "start",
        "end",
        "truth",
        "predicted",
        "confidence",
    ]
    assert (list(metrics["per_subject"]), metrics["n_windows"]) == (["3", "6", "9"], len(table))
    assert metrics["arer"] == pytest.approx(100 * (table["truth"] != table["predicted"]).mean())
    assert metrics["arer"] < 16
    expected = precision_recall_fscore_support(table["truth"], table["predicted"], average="macro")[
        :3
    ]
    assert [metrics[key] / 100 for key in ("precision", "recall", "f1")] == pytest.approx(
        expected, abs=1e-6
    )
    # An image's letters may spell anything.
    report = re.sub(r"base64,[\w+/=]*", "", (tmp_path / "report.html").read_text())
    assert (report.count('src="data:image/png'), "http" in report) == (6, False)
    assert (tmp_path / "logs" / "validation_mmie" / "metrics.csv").exists()


def test_the_same_seed_gives_the_same_files_whatever_the_path_holds(train, folder, tmp_path):
    odd = tmp_path / "données, a=b (1) l'été"
    odd.symlink_to(folder)
    train(*BRIEF), train(*BRIEF, out="ré, x=1", path=odd), train(*BRIEF, "seed=1", out="other")
    first, again, other = (
        (tmp_path / name / "model.safetensors").read_bytes() for name in ("run", "ré, x=1", "other")
    )
    assert first == again != other


def test_test_subjects_decide_nothing(train, wearers, tmp_path):
    (changed := tmp_path / "changed").mkdir()
    for recording in wearers:
        tested = recording.subject == "3"
        write(
            replace(wearer(77), subject="3", labels=recording.labels[::-1])
            if tested
            else recording,
            changed / f"{recording.name}.csv",
        )
    brief = "features.copies=1", "model.network.most_steps=7", "trainer.max_epochs=1"
    assert train(*brief)["arer"] < 10 < train(*brief, out="again", path=changed)["arer"]
    assert (tmp_path / "run" / "model.safetensors").read_bytes() == (
        tmp_path / "again" / "model.safetensors"
    ).read_bytes()


def test_folds_deal_sorted_subjects_round_robin(recognizer, wearers):
    windows = corpus_of(recognizer, wearers[0])[0]
    corpus = [replace(windows, subject=name) for name in ("10", "02", "1", "9", "3")]

    def tested(**options):
        planned = folds(corpus, Protocol(**options), None, 0)
        assert all(len(fold.training) + len(fold.test) == 5 for fold in planned)
        return [sorted(w.subject for w in fold.test) for fold in planned]

    assert tested(name="kfold", folds=2) == [["1", "10", "3"], ["02", "9"]]
    assert tested(name="loso") == [["1"], ["02"], ["3"], ["9"], ["10"]]
    assert tested(test_subjects=[2, 10]) == [["02", "10"]]
    for name, count in (("pooled", 1), ("within", 5)):
        planned = folds(corpus, Protocol(name), None, 0)
        assert len(planned) == count
        assert all(
            (a.visible ^ b.visible).all()
            for fold in planned
            for a, b in zip(*fold[1:], strict=True)
        )
        assert np.mean([w.visible for fold in planned for w in fold.test]) == pytest.approx(
            0.3, abs=0.01
        )


@pytest.mark.parametrize(
    ("protocol", "windows", "models"),
    [("kfold protocol.folds=2", 460, 2), ("pooled", 138, 1), ("within", 140, 5), ("all", 0, 1)],
)
def test_protocols(train, tmp_path, protocol, windows, models):
    metrics = train(
        "model=hmm_mle", *FEW_FEATURES, "model.em.epochs=1", *f"protocol={protocol}".split()
    )
    assert (metrics["n_windows"], len(list(tmp_path.rglob("model.safetensors")))) == (
        windows,
        models,
    )
    assert metrics.get("arer", 0) < 15


def test_adaptation_data_and_scored_windows_never_meet(recognizer):
    corpus = corpus_of(recognizer, [wearer(1, runs=12), wearer(1, runs=4, session=1)])
    for given, scored in (
        split_bouts(corpus, 0.5, 0),
        split_bouts(corpus, 0.1, 0),
        split_windows(corpus, 0.1, 0, True),
    ):
        assert not any((a.visible & b.visible).any() for a, b in zip(given, scored, strict=True))
    (half, rest), (_, same) = split_bouts(corpus, 0.5, 0), split_bouts(corpus, 0.2, 0)
    assert all((a.visible == b.visible).all() for a, b in zip(rest, same, strict=True))
    assert all(len(set(w.visible[w.runs == run])) == 1 for w in half for run in w.runs)
    assert set(np.concatenate([w.labels[w.visible] for w in half])) == {0, 1, 2, 3}


@pytest.mark.parametrize("method", presets("adapt"))
def test_adaptation_is_reported_before_and_after(train, tmp_path, method):
    model = (
        "tree"
        if method in ("community", "self_training")
        else "hmm_recursive"
        if method == "online"
        else "hmm_mle"
    )
    metrics = train(
        f"model={model}",
        f"adapt={method}",
        "protocol.test_subjects=[2,4]",
        "model.validation=0",
        *FEW_FEATURES,
        "adapt.curves.fraction=[0.2,0.4]",
    )
    table = pd.read_csv(tmp_path / "run" / "predictions.csv")
    assert ("predicted_before" in table, "predicted_user" in table) == (
        method != "none",
        method == "community",
    )
    assert pd.read_csv(tmp_path / "run" / "curves.csv")["value"].tolist() == [0.2, 0.4]
    if method != "none":
        assert metrics["arer_before"] == pytest.approx(
            100 * (table["truth"] != table["predicted_before"]).mean()
        )
        assert Recognizer.load(tmp_path / "run" / "adapted" / "4.safetensors").activities == (
            "lie",
            "run",
            "sit",
            "walk",
        )
    assert (len(table) == 184) == (method in ("none", "unsupervised", "online"))


def test_the_w_trans_study(train, monkeypatch):
    labels = np.arange(30) % 3
    sequence = labels[rebuilt(labels, 4, 400, np.random.default_rng(0))]
    assert np.flatnonzero(np.diff(sequence)).tolist() == list(range(3, 399, 4))
    monkeypatch.setattr("harhmm.experiments._studies._RUN_LENGTHS", [5])
    monkeypatch.setattr("harhmm.experiments._studies._REBUILT_WINDOWS", 2000)
    rows = train("model=wohmm", "study=w_trans")["rows"]
    assert len(rows) == 4
    assert max(row["distance"] for row in rows) < 0.15


@pytest.mark.slow
def test_a_sweep_with_tensorboard(harhmm, folder, tmp_path):
    code, _, errors = harhmm(
        "train",
        "model=lda,hmm_mle",
        "-m",
        "data=table",
        f"data.path={folder}",
        "logger=tensorboard",
        "protocol=all",
        f"out={tmp_path}",
    )
    assert code == 0, errors
    assert [path.parent.name for path in sorted(tmp_path.glob("*/model.safetensors"))] == ["0", "1"]
    assert list(tmp_path.glob("1/logs/em/events.*"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model=hmm_best", "unknown model 'hmm_best'; choose from ahn, forest, hmm_conv, hmm_mle"),
        ("modle=ahn", "unknown key 'modle'; choose from data, features, model"),
        ("model.mmie.bost=1", "unknown key of model.mmie 'bost'; choose from epochs"),
        ("model.topology=ring", "choose from ergodic, left_to_right"),
        ("model.emission.covariance=round", "choose from diag, full, tied"),
        ("model.em.epochs=many", "model.em.epochs"),
        ("features.overlap=1.5", "between 0 and 0.99"),
        ("trainer.max_epoch=1", "max_epochs"),
        ("data.folder=x", "unknown key of data 'folder'; choose from path"),
        ("data=table", "needs data.path"),
        ("data=hapt data.path=/no/such/place", "no such file or folder"),
        ("protocol.test_subjects=[99]", "choose from 1, 2, 3"),
        ("protocol=kfold protocol.folds=11", "needs 11 labelled subjects"),
        ("model=tree adapt=online", "needs Gaussian emissions"),
        ("hmm_mle", "expected KEY=VALUE, not 'hmm_mle'"),
        ("data.path=/no/such/place", "for your own files, add data=table"),
    ],
)
def test_a_mistake_gets_one_line_with_the_choices(harhmm, tmp_path, overrides, message):
    code, _, errors = harhmm("train", *overrides.split(), f"out={tmp_path}")
    assert code == 1
    assert errors.splitlines()[-1].startswith("error: ")
    assert message in errors.splitlines()[-1]
    assert "Error executing" not in errors


def scored(truth, predicted):
    return Evaluation(
        pd.DataFrame(
            {"subject": "s", "truth": list(truth), "predicted": list(predicted), "confidence": 0.9}
        )
    )


def test_event_level_figures():
    metrics = scored("aaaaaaaabbbbcccc", "aabaaaaabbbbbbbc").metrics
    # Found: the long piece of a, and b. Three true segments, five answers. Only a is in two pieces.
    assert (metrics["segment_f1"], metrics["arer"]) == (50, 25)
    assert metrics["fragmentation"] == pytest.approx(4 / 3)
    assert metrics["calibration_error"] == pytest.approx(15)


def test_text_from_users_stays_text_in_the_report():
    from harhmm.evaluation._report import evaluation_sections, page

    evaluation = scored(["<script>", r"$\oops$"], ["<script>"] * 2)
    html = page(
        "<script>",
        [
            *evaluation_sections(evaluation),
            ("<script>", "<script>", "<script>"),
            ("", "", evaluation.confusion),
        ],
    )
    assert "<script>" not in html
