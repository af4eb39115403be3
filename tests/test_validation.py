"""Who is held out of the first pass, and what they may decide."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from synthetic import corpus_of, tiny

from harhmm import InputError, Recognizer
from harhmm.recipes._train import split


@pytest.fixture(scope="module")
def corpus(recognizer, wearers):
    return corpus_of(recognizer, wearers)


def only_running(corpus, *runners):
    """Leave the activity `run` to these subjects."""
    return [
        w if w.subject in runners else replace(w, labels=np.where(w.labels == 1, -1, w.labels))
        for w in corpus
    ]


def test_validation_takes_whole_subjects_if_it_can(corpus):
    rest, held, subjects = split(corpus, 0.2, 0)
    assert len(held) == 1
    assert subjects == [held[0].subject]
    assert held[0].subject not in {windows.subject for windows in rest}
    assert len({split(corpus, 0.2, seed).subjects[0] for seed in range(30)}) == 5
    assert len(split(corpus, 0.4, 0).subjects) == 2
    rest, held, subjects = split(corpus[:1], 0.2, 0)
    assert (rest[0].visible ^ held[0].visible).all()
    assert subjects == []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0.2, 0.4])
def test_a_rare_activity_is_on_both_sides_whatever_the_seed(corpus, share):
    for seed in range(20):
        subjects = split(only_running(corpus, "2", "4"), share, seed).subjects
        assert len({"2", "4"} & set(subjects)) == 1


def test_an_activity_of_one_subject_stays_in_training_and_is_named(corpus):
    for seed in range(10):
        with pytest.warns(UserWarning, match="validation data has no window of run,"):
            assert split(only_running(corpus, "2"), 0.4, seed).subjects.count("2") == 0


def test_named_subjects_must_leave_something_to_train_on(corpus):
    with pytest.raises(InputError, match="leaves no window of run to train on"):
        split(only_running(corpus, "2"), 0.2, 0, [2])
    with warnings.catch_warnings(action="error"):
        assert split(corpus, 0.2, 0, 3).subjects == ["3"]


@pytest.mark.usefixtures("no_pictures")
def test_a_run_takes_the_named_subjects_and_records_them(harhmm, folder, tmp_path):
    job = "train", "model=lda", "features=basic", "data=table", f"data.path={folder}"
    job += (f"out={tmp_path}",)
    code, out, errors = harhmm(*job, "model.validation_subjects=[5,1]")
    assert code == 0, errors
    log = json.loads((tmp_path / "training.json").read_text())["holdout"]
    assert log["validation_subjects"] == ["1", "5"]
    assert log["validation_windows"] == 60
    assert "validation subjects" in out
    assert b"validation_subjects" not in (tmp_path / "model.safetensors").read_bytes()
    assert len(Recognizer.load(tmp_path).activities) == 4
    for overrides, message in (
        ("model.validation_subjects=[3]", "'3'; choose from 1, 2, 4, 5 (a test subject cannot"),
        ("model.validation_subjects=[1] protocol=loso", "does not go with protocol=loso"),
    ):
        code, _, errors = harhmm(*job, *overrides.split())
        assert code == 1
        assert message in errors


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"validation_subjects": [1]}, "contradicts model.validation=0"),
        ({"validation_subjects": [], "validation": 0.2}, "is empty"),
        ({"validation_subjects": np.arange(1, 6), "validation": 0.2}, "leaves none to train on"),
        ({"validation_subjects": np.int64(7), "validation": 0.2}, "unknown subject .* '7'"),
    ],
)
def test_subjects_that_cannot_be_held_out(wearers, changes, message):
    with pytest.raises(InputError, match=message):
        tiny(wearers, "lda", **changes)
