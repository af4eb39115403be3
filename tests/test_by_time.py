"""Scoring by time, and windows that follow the bouts."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from sklearn.metrics import f1_score
from synthetic import ACTIVITIES, wearer

from harhmm import Recognizer
from harhmm.data._recording import Bouts
from harhmm.features import FeatureSettings
from harhmm.features._framer import Framer
from harhmm.features._settings import complete_settings
from harhmm.recognizer._timeline import crossings


def part(recording, rows):
    arrays = {name: getattr(recording, name)[rows] for name in ("samples", "times", "labels")}
    return replace(recording, **arrays)


def sample_by_sample(recognizer, recording):
    """The truth and the answer of `predict`, for ten moments in each labelled sample."""
    segments = recognizer.predict(recording)
    known = recording.labels >= 0
    moments = (recording.times[known, None] + (np.arange(10) + 0.5) / 500).ravel()
    answers = np.full(len(moments), "", object)
    for segment in segments.itertuples():
        answers[(moments >= segment.start) & (moments < segment.end)] = segment.activity
    return np.array(ACTIVITIES, object)[recording.labels[known]].repeat(10), answers


def test_the_error_by_time_is_that_of_the_segments_over_every_labelled_sample(recognizer):
    recording = wearer(9, runs=16, seconds=3.3)
    recording.labels[200:330] = -1
    # Two gaps leave a stretch between them that is too short for any window.
    recording = part(recording, np.r_[:1000, 1100:1150, 1250 : len(recording)])
    truth, answers = sample_by_sample(recognizer, recording)
    metrics = recognizer.evaluate(recording).metrics
    assert (answers == "").mean() > 0.015
    assert metrics["time_error"] == pytest.approx(100 * (truth != answers).mean(), abs=0.05)
    f1 = f1_score(truth, answers, labels=ACTIVITIES, average="macro")
    assert metrics["time_f1"] == pytest.approx(100 * f1, abs=0.05)
    assert metrics["labelled_s"] == pytest.approx(len(truth) / 500)


def test_a_recording_shorter_than_a_window_gets_an_answer(recognizer):
    recording = wearer(9)
    short = part(recording, np.flatnonzero(recording.labels == ACTIVITIES.index("lie"))[:50])
    (segment,) = recognizer.predict(short).itertuples()
    assert (segment.activity, segment.end - segment.start) == ("lie", pytest.approx(1.0))


def test_a_change_lies_where_the_posteriors_cross():
    posteriors = np.array([[0.9, 0.1], [0.8, 0.2], [0.4, 0.6]])
    assert crossings(np.array([0, 0, 1]), posteriors)[2] == pytest.approx(0.75, abs=1e-4)


@pytest.mark.parametrize(
    ("seconds", "hop", "bank"),
    [(15, 1.28, "inertial"), (3, 0.64, "multiscale"), (0.8, 0.16, "multiscale")],
)
def test_the_hop_follows_the_bouts(seconds, hop, bank):
    bouts = [Bouts.of(wearer(1, seconds=seconds))]
    settings = complete_settings(FeatureSettings(window_s=None, overlap=None), bouts, 50)
    assert (settings.window_s * (1 - settings.overlap), settings.bank) == (pytest.approx(hop), bank)
    assert complete_settings(FeatureSettings(window_s=4.0, overlap=None), bouts, 50).window_s == 4
    assert complete_settings(FeatureSettings(window_s=None, overlap=0.1), bouts, 50).overlap == 0.1


@pytest.mark.parametrize("seed", range(4))
def test_centred_windows_mirror_the_ends_however_the_samples_arrive(seed):
    random = np.random.default_rng(seed)
    samples = random.normal(size=(203, 2)).astype(np.float32)
    framer = Framer(2, 50, 50, size=8, hop=8, margin=20)
    cuts = [0, *np.sort(random.integers(203, size=10 * seed)), 203]
    frames = [f for a, b in pairwise(cuts) for f in framer.push(np.arange(a, b) / 50, samples[a:b])]
    windows = np.concatenate([own.windows for own in frames + framer.close()])
    padded = np.pad(samples, ((20, 20), (0, 0)), "reflect")
    expected = [padded[at : at + 48].T for at in range(0, 200, 8)]
    np.testing.assert_allclose(windows, expected, atol=1e-5)


def test_short_bouts_are_found_in_a_file_and_live(tmp_path):
    *training, stranger = (wearer(number, runs=16, seconds=1.3) for number in range(1, 5))
    fixed, fitting = (
        Recognizer.fit(training, "hmm_mle", features={"copies": 0} | own, states=1, validation=0)
        for own in ({"window_s": 2.56, "overlap": 0.5}, {})
    )
    fitting.save(tmp_path / "model.safetensors")
    fitting = Recognizer.load(tmp_path / "model.safetensors")
    errors = [own.evaluate(stranger).metrics["time_error"] for own in (fixed, fitting)]
    assert errors[1] < min(10, errors[0] / 2)
    stream = fitting.stream()
    live = [*stream.push(stranger.samples, stranger.times)["activity"], *stream.flush()["activity"]]
    assert live == list(fitting.predict(stranger, windows=True)["activity"])
