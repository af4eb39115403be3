"""`WindowClassifier`, the scikit-learn classifier of separate windows."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from synthetic import ACTIVITIES, CHANNELS, UNITS, wearer

from harhmm import InputError, Recognizer, WindowClassifier
from harhmm.recognizer import _classifier


def windows_of(*numbers):
    recordings = [wearer(number, seconds=16) for number in numbers]
    X = np.concatenate([r.samples.reshape(-1, 100, 6) for r in recordings])
    y = np.array(ACTIVITIES)[np.concatenate([r.labels[50::100] for r in recordings])]
    return X, y, np.repeat(numbers, len(X) // len(numbers))


X, Y, GROUPS = windows_of(1, 2, 3)
NEW_X, NEW_Y, _ = windows_of(4)


@parametrize_with_checks([WindowClassifier(model="lda")])
def test_the_estimator_checks(estimator, check):
    check(estimator)


def test_the_default_learns_and_takes_each_window_by_itself():
    order = Y.argsort()  # as benchmarks often come
    brief = {"refit": False, "mmie": {"epochs": 1}, "network": {"most_steps": 20, "epochs": 1}}
    classifier = WindowClassifier(50, changes=brief).fit(X[order], Y[order], groups=GROUPS[order])
    assert classifier.score(NEW_X, NEW_Y) > 0.9
    assert classifier.features_.names[0].startswith("sensor1_x:")
    blends = (NEW_X + NEW_X[::-1]) / 2
    alone = np.concatenate([classifier.predict_proba(window[None]) for window in blends[:9]])
    np.testing.assert_allclose(classifier.predict_proba(blends)[:9], alone, atol=1e-3)


def test_groups_are_subjects_and_named_sensors_are_rotated(monkeypatch):
    seen, train = [], _classifier.train_pipeline
    monkeypatch.setattr(_classifier, "train_pipeline", lambda *a: seen.extend(a[1]) or train(*a))
    WindowClassifier(50, channels=CHANNELS, units=UNITS, model="lda").fit(X, Y, GROUPS)
    assert len({windows.subject for windows in seen}) == 3
    for windows in seen:
        assert len(windows.copies) == 2
        assert not np.allclose(windows.copies[0].features, windows.features)
        assert (windows.copies[0].labels == windows.labels).all()


@pytest.mark.parametrize(
    ("options", "windows", "message"),
    [
        ({}, X.transpose(0, 2, 1), r"pass X\.transpose"),
        ({"channels": ["a"]}, X, "as many entries"),
        ({"channels": CHANNELS}, X.transpose(0, 2, 1), r"pass X\.transpose"),
        ({"channels": CHANNELS, "units": ["furlong"] * 6}, X, "unit of acc_x"),
        ({"model": "hmm_conv"}, X, "neighbouring windows"),
        ({"changes": {"chain": True}}, X, "chain needs windows that follow"),
        ({"rate_hz": 0}, X, "rate_hz"),
        ({}, X[..., None], "must be"),
    ],
)
def test_bad_input_is_refused(options, windows, message):
    with pytest.raises(InputError, match=message):
        WindowClassifier(**options).fit(windows, Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"channels": list("abcdef")}, "no three channels"), ({"units": UNITS}, "has no effect")],
)
def test_names_and_units_that_say_nothing_get_a_note(options, message):
    with pytest.warns(UserWarning, match=message):
        WindowClassifier(model="lda", bank="basic", **options).fit(X, Y)


def test_other_channels_are_refused_in_prediction():
    with pytest.raises(InputError, match=r"100 samples, 6 channels\] as in fit"):
        WindowClassifier(model="lda", bank="basic").fit(X, Y).predict(X[..., :3])


def test_the_recognizer_points_to_it():
    with pytest.raises(InputError, match="WindowClassifier"):
        Recognizer.fit(X, Y)
