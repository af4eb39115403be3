import json
import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import linalg
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from synthetic import wearer

from harhmm import InputError, Recording
from harhmm._jit.simd import LANES
from harhmm.data import with_copies
from harhmm.features import (
    FeatureSettings,
    describe_layout,
    extractor_from,
    extractor_with,
    training_corpus,
    windows_of,
)
from harhmm.features._augment import augmentations
from harhmm.features._framer import Framer, resample
from harhmm.features._lanes.sorting import sorting_network
from harhmm.features._projection import Projection, relieff

RANDOM = np.random.default_rng(0).normal(size=(5, 6, 128)).cumsum(-1)


def unfitted(**settings):
    return extractor_with(FeatureSettings(**settings))


def fitted(recording, **settings):
    return unfitted(**settings).fit([recording])


@pytest.mark.parametrize("source_hz", [30.0, 50.0, 80.0, 200.0])
def test_resampling_keeps_the_signal_and_stops_aliases(source_hz):
    times = np.arange(int(20 * source_hz)) / source_hz
    alias = np.sin(2 * np.pi * 36 * times) * (source_hz > 72)
    framer = Framer(1, source_hz, 50.0, 128, 64)
    frames = framer.push(times, (np.sin(2 * np.pi * 5 * times) + alias)[:, None])[0]
    grid = frames.starts[1:, None] + np.arange(128) / 50
    np.testing.assert_allclose(frames.windows[1:, 0], np.sin(2 * np.pi * 5 * grid), atol=0.02)


def test_windows_stop_at_gaps_and_take_the_label_at_their_centre():
    recording = wearer(1, runs=2, seconds=10)
    recording = replace(recording, times=recording.times + 100 * (recording.times >= 12))
    windows = windows_of(fitted(recording), recording)
    assert windows.lengths.tolist() == [8, 5]
    np.testing.assert_allclose(windows.starts[[0, 1, 8]], [0, 1.28, 112])
    np.testing.assert_allclose(windows.closes[[7, 12]], [12, 120])
    assert (windows.labels == recording.labels[0]).tolist() == [True] * 7 + [False] * 6


def test_the_cache_is_keyed_by_content_and_settings_and_survives_damage():
    recording = wearer(1, runs=2)
    extractor = fitted(recording)
    first, plain = windows_of(extractor, recording, cached=True), windows_of(extractor, recording)
    assert isinstance(first.features, np.memmap)
    assert (
        windows_of(extractor, replace(recording, name="renamed"), cached=True).source
        == first.source
    )
    assert windows_of(extractor, wearer(2, runs=2), cached=True).source != first.source
    assert (
        windows_of(fitted(recording, overlap=0.75), recording, cached=True).source != first.source
    )
    first.source.write_bytes(first.source.read_bytes()[:500])
    np.testing.assert_array_equal(
        windows_of(extractor, recording, cached=True).features, plain.features
    )


def test_augmentations_keep_the_physics_and_hide_what_the_original_hides():
    recording = wearer(1, runs=4)
    (rotated, warp), _ = augmentations(recording, FeatureSettings(copies=2, turn_deg=12, pace=0.08))
    products = [
        np.einsum("ti,ti->t", r.samples[:, :3], r.samples[:, 3:]) for r in (recording, rotated)
    ]
    np.testing.assert_allclose(*products, atol=1e-5)
    assert np.abs(rotated.samples - recording.samples).max() > 0.05
    assert rotated.times[-1] == recording.times[-1] * warp
    (windows,) = training_corpus([recording], unfitted(copies=2), cached=False)
    _, *copies = with_copies([windows.only(windows.labels != 1)])
    assert [(copy.visible == (copy.labels != 1)).mean() > 0.95 for copy in copies] == [True, True]


def test_recordings_side_by_side_get_their_own_windows_and_notes(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr("harhmm.features._windowing._PUSH_VALUES", 30_000)
    monkeypatch.setattr("harhmm.features._corpus._BATCH_VALUES", 30_000)
    recordings = [wearer(n, runs=1 + n % 4, rate=30.0 if n in (2, 5) else 50.0) for n in range(7)]
    recordings[3] = replace(recordings[3], channels=tuple("abcdef"))
    extractor = unfitted(copies=1)
    with warnings.catch_warnings(record=True, action="always") as notes:
        corpus = training_corpus(recordings, extractor, cached=False, skip_unreadable=True)
    assert [str(note.message)[:8] for note in notes] == ["wearer2:", "wearer5:", "wearer3:"]
    del recordings[3]
    for windows, recording in zip(corpus, recordings, strict=True):
        with warnings.catch_warnings(action="ignore"):
            (alone,) = training_corpus([recording], extractor, cached=False)
        for actual, expected in zip(with_copies([windows]), with_copies([alone]), strict=True):
            np.testing.assert_array_equal(actual.features, expected.features)


def test_a_process_computes_its_share_and_what_it_cannot_read(tmp_path):
    recordings = [wearer(n, runs=1) for n in range(5)]
    whole = training_corpus(recordings, unfitted(bank="basic"), cached=False)

    def gather(computed):
        assert sorted(computed) == [0, 2, 4]
        return [computed, {1: whole[1], 3: replace(whole[3], source=tmp_path / "elsewhere.npy")}]

    corpus = training_corpus(
        iter(recordings), unfitted(bank="basic"), cached=False, share=(0, 2), gather=gather
    )
    assert corpus[1] is whole[1]
    for actual, expected in zip(corpus, whole, strict=True):
        np.testing.assert_array_equal(actual.features, expected.features)


def test_a_layout_restores_the_extractor():
    recording = wearer(1, runs=1)
    extractor = fitted(recording, bank="basic", overlap=0.75, centred=True)
    restored = extractor_from(json.loads(json.dumps(describe_layout(extractor))))
    assert (describe_layout(restored), restored.settings) == (
        describe_layout(extractor),
        extractor.settings,
    )
    assert restored.is_fitted


@pytest.mark.parametrize("width", [1, 8, 11])
@pytest.mark.parametrize("stretch", [1.0, 2.5])
def test_resampling_is_the_lanczos_sum(width, stretch):
    samples, grid = RANDOM.reshape(-1, 128)[:width].T.astype("f"), np.arange(30.3, 90, 1.7)
    offsets = (grid[:, None] - np.arange(128)) / stretch
    weights = np.sinc(offsets) * np.sinc(offsets / 8) * (np.abs(offsets) < 8)
    expected = weights @ samples / weights.sum(1, keepdims=True)
    np.testing.assert_allclose(
        resample(np.arange(128.0), samples, grid, stretch), expected, atol=1e-4
    )


def test_a_wild_time_stamp_creates_no_samples():
    recording = wearer(1, runs=1)
    times = np.append(recording.times[:-1], 1e12)
    assert len(windows_of(fitted(recording), replace(recording, times=times))) == 10


def labelled_points():
    generator = torch.Generator().manual_seed(0)
    classes = torch.arange(3000) % 3
    points = torch.randn(3000, 6, generator=generator) @ torch.randn(6, 6, generator=generator)
    return points + 2 * torch.randn(3, 6, generator=generator)[classes], classes


@pytest.mark.parametrize("method", ["lda", "pca"])
def test_projections_span_what_scikit_learns_do(method):
    points, classes = labelled_points()
    projection = Projection(6)
    projection.fit_scaling(points, classes, warp=False)
    scaled = projection.standardise(points)
    projection.fit_matrix(scaled, classes, method, None, 0.0)
    if method == "lda":
        theirs = LinearDiscriminantAnalysis().fit(scaled, classes).scalings_
    else:
        fitted = PCA().fit(scaled)
        theirs = fitted.components_[fitted.explained_variance_ > 1].T
    assert projection.matrix.shape == theirs.shape
    assert linalg.subspace_angles(projection.matrix.detach(), theirs).max() < 0.05


def test_skewed_features_alone_are_warped_and_useless_ones_are_harmless():
    points, classes = labelled_points()
    points[:, 0] = (points[:, 0] / 2).exp()
    points[:, 1] = 1e6
    points[:, 2] = math.nan
    projection = Projection(6)
    projection.fit_scaling(points, classes, warp=True)
    projection.fit_matrix(
        projection.standardise(points).nan_to_num(0.0), classes, "lda", None, 0.05
    )
    assert (projection.width > 0).tolist() == [True] + [False] * 5
    assert projection(points + 1).isfinite().all()
    assert projection(torch.full((1, 6), math.nan)).isnan().all()


def test_relieff_finds_features_that_matter_only_together():
    points = torch.rand(600, 8, generator=torch.Generator().manual_seed(0))
    classes = ((points[:, 2] > 0.5) ^ (points[:, 5] > 0.5)).long()
    assert sorted(relieff(points, classes).topk(2).indices.tolist()) == [2, 5]


def test_a_recording_must_be_consistent():
    with pytest.raises(InputError, match="times must rise"):
        Recording(np.zeros((2, 1)), np.zeros(2), 1.0, ("a",), ("",))


def test_the_sorting_network_sorts_any_count():
    for count in [*range(8, 70), 128, 129, 1000]:
        values = np.random.default_rng(count).normal(size=(2 * count, 50))
        values[count:] = np.inf
        for group in sorting_network(count) // LANES:
            values[group] = np.sort(values[group], 0)
        assert (values[:-1] <= values[1:]).all()


def test_the_compiled_scaling_is_the_plain_one():
    torch.manual_seed(0)
    x = torch.cat([(3 * torch.randn(400, 9)).exp(), torch.randn(400, 8), torch.ones(400, 1)], 1)
    projection = Projection(18).fit(x, torch.arange(400) % 2)
    assert 0 < (projection.width > 0).sum() < 18
    x[:4] = torch.tensor([torch.nan, torch.inf, -1e30, 0])[:, None]
    plain = projection.standardise(x.clone().requires_grad_()).detach()
    torch.testing.assert_close(projection.standardise(x), plain, rtol=0, atol=3e-6, equal_nan=True)
