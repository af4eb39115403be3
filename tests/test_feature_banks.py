"""The feature banks: their statistics, names and gradients, and their compiled kernels."""

import pickle
import platform
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal, stats
from synthetic import CHANNELS, tiny, wearer

from harhmm import InputError, Recognizer
from harhmm.features import FeatureExtractor, Projection, _inertial, _settings, dependencies
from harhmm.features import _statistics as ours
from harhmm.features._banks import BANKS
from harhmm.models import projection_of

RANDOM = np.random.default_rng(0).normal(size=(5, 6, 128)).cumsum(-1)


def computed(bank, windows, channels=CHANNELS, rate=50.0):
    return BANKS[bank](channels, rate, windows.shape[2])(torch.from_numpy(windows)).numpy()


def test_statistics_match_scipy():
    centred = ours.centre(torch.from_numpy(RANDOM))
    expected = RANDOM.std(-1), stats.skew(RANDOM, -1), stats.kurtosis(RANDOM, -1, fisher=False)
    np.testing.assert_allclose(torch.stack(ours.moments(centred)), expected, atol=1e-9)
    quantiles = torch.stack(ours.quantiles(torch.from_numpy(RANDOM)))
    np.testing.assert_allclose(quantiles, np.quantile(RANDOM, np.linspace(0, 1, 5), -1))
    periodogram = signal.periodogram(RANDOM, scaling="spectrum")[1]
    np.testing.assert_allclose(
        ours.power_spectrum(centred)[..., :-1], periodogram[..., 1:-1], atol=1e-9
    )
    lags = np.correlate(centred[0, 0], centred[0, 0], "full")[127:]
    partial = [linalg.solve_toeplitz(lags[:n], lags[1 : n + 1])[-1] for n in range(1, 5)]
    found = torch.stack(ours.partial_autocorrelations(centred, 4))[:, 0, 0]
    np.testing.assert_allclose(found, partial, atol=1e-8)


def test_the_gravity_filter_is_a_butterworth_run_both_ways():
    mirrored = np.tile(np.concatenate([RANDOM, RANDOM[..., ::-1]], -1), 21)
    expected = signal.sosfiltfilt(signal.butter(3, 0.3, fs=50, output="sos"), mirrored)
    filtered = ours.low_pass(torch.from_numpy(RANDOM), 0.3, 50)
    np.testing.assert_allclose(filtered, expected[..., 2560:2688], atol=2e-3)


@pytest.mark.parametrize(
    ("bank", "count"),
    [("inertial", 620), ("multiscale", 796), ("basic", 32), ("per_channel", 108), ("raw", 768)],
)
def test_banks_are_finite_and_treat_each_window_alone(bank, count):
    windows = np.concatenate([RANDOM, np.zeros((1, 6, 128)), np.ones((1, 6, 128))])
    features = computed(bank, windows)
    assert features.shape == (7, count)
    assert np.isfinite(features).all()
    np.testing.assert_allclose(computed(bank, windows[2:3]), features[2:3], atol=1e-9)


@pytest.mark.parametrize(
    "channels", [("pulse",), ("acc_x", "acc_y"), ("hip_acc_x", "hip_acc_y", "hip_acc_z", "light")]
)
@pytest.mark.parametrize("rate", [4.0, 200.0])
def test_any_channels_at_any_rate(channels, rate):
    assert np.isfinite(computed("inertial", RANDOM[:, : len(channels), :10], channels, rate)).all()


@pytest.mark.parametrize("bank", BANKS)
def test_gradients_are_finite_for_still_signals(bank):
    windows = torch.zeros(4, 6, 50)
    windows[1, 2], windows[2] = 1, 0.3
    windows[3] = windows[1] + 1e-7 * torch.randn(6, 50)
    features = BANKS[bank](CHANNELS, 50.0, 50)(windows.requires_grad_())
    assert features.dtype == torch.float32
    (gradient,) = torch.autograd.grad(features.sum(), windows)
    assert gradient.isfinite().all()
    assert gradient.abs().sum((1, 2)).min() > 0


@pytest.mark.parametrize("bank", ["multiscale", "basic", "per_channel"])
def test_gradients_match_finite_differences(bank):
    windows = torch.tensor(RANDOM[:1, :, :16], requires_grad=True)
    assert torch.autograd.gradcheck(BANKS[bank](CHANNELS, 20.0, 16), windows, fast_mode=True)


@pytest.mark.parametrize("bank", BANKS)
def test_each_name_is_unique_and_says_which_sensor_it_reads(bank):
    extractor = FeatureExtractor("basic", bank=bank, window_s=1.0).fit([wearer(1, runs=1)])
    names, reads = extractor.names, dependencies(extractor)
    assert len(set(names)) == len(names) == reads.shape[1]
    for name, by_channel in zip(names, reads.T, strict=True):
        sources, kind, _ = name.split(":")
        allowed = sources.split("+")
        if kind in ("gravity", "vertical", "horizontal"):  # which need the direction of gravity
            allowed.append("acc")
        assert all(channel.startswith(tuple(allowed)) for channel in np.array(CHANNELS)[by_channel])
        assert by_channel.any()


def test_names_say_their_statistic():
    def feature(bank, name):
        return computed(bank, RANDOM)[:, BANKS[bank](CHANNELS, 50.0, 128).names.index(name)]

    np.testing.assert_allclose(feature("per_channel", "gyro_y:raw:std"), RANDOM[:, 4].std(-1))
    np.testing.assert_allclose(feature("raw", "acc_z:raw:sample_3"), RANDOM[:, 2, 2])
    np.testing.assert_allclose(feature("inertial", "acc_y:gravity:mean"), RANDOM[:, 1].mean(-1))
    size = np.linalg.norm(RANDOM[:, 3:, 48:80], axis=1)
    middle = feature("multiscale", "gyro:raw_magnitude:max_of_middle_quarter")
    np.testing.assert_allclose(middle, size.max(-1))


@pytest.mark.parametrize("model", ["hmm_mmie", "hmm_conv"])
def test_a_recognizers_module_gives_its_features(wearers, model):
    extractor = tiny(wearers[:2], model).features
    windows = sliding_window_view(wearers[3].samples, extractor.size, 0)[:: extractor.hop]
    features = extractor.module()(torch.tensor(windows))
    np.testing.assert_allclose(features, extractor(wearers[3]).features, 1e-6, 1e-6)
    assert features.shape[1] == len(extractor.names)
    with pytest.raises(InputError, match=r"\[window, 6 channels"):
        extractor.module()(torch.tensor(windows).mT)


def test_reliance_finds_the_sensor_that_tells(wearers):
    def with_idle_gyroscope(recording):
        samples = recording.samples.copy()
        samples[:, 3:] = np.random.default_rng(0).normal(0, 0.1, (len(samples), 3))
        return replace(recording, samples=samples)

    *training, new = map(with_idle_gyroscope, wearers[:4])
    table = tiny(training).reliance(new)
    sensors, features = (table[table["kind"] == k].set_index("name") for k in ("sensor", "feature"))
    assert sensors.loc["acc", "changed"] > 50
    assert (sensors.loc["acc", ["changed", "log_odds"]] > 5 * sensors.loc["gyro"].iloc[1:]).all()
    assert len(features) == 32
    assert features.index[0].startswith("acc")


@pytest.mark.parametrize(
    ("count", "rate"), [(8, 3.0), (51, 20.0), (77, 30.0), (128, 50.0), (254, 100.0), (600, 200.0)]
)
@pytest.mark.parametrize("order", [range(6), [6, 2, 1, 0], [6]], ids=str)
def test_the_compiled_bank_gives_the_modules_values(count, rate, order):
    names = [(*CHANNELS, "pulse")[channel] for channel in order]
    windows = np.random.default_rng(0).normal(size=(9, len(names), count)).cumsum(-1) / 9 + 1
    windows[0], windows[1] = 0, windows[1] * 1e-4 + 1
    for bank, compiled in _inertial.COMPILED_BANKS.items():
        expected = computed(bank, windows, names, rate)
        np.testing.assert_allclose(compiled(windows, names, rate), expected, 1e-6, 1e-6)


@pytest.fixture
def compiled_calls(monkeypatch):
    calls = []
    noting = lambda *given: calls.append(1) or _inertial.inertial(*given)  # noqa: E731
    monkeypatch.setitem(_inertial.COMPILED_BANKS, "inertial", noting)
    return calls


@pytest.mark.parametrize(("limit", "compiles"), [(10**9, False), (1000, True)])
def test_only_long_recordings_use_the_compiled_bank(
    recognizer, wearers, monkeypatch, compiled_calls, limit, compiles
):
    monkeypatch.setattr(_settings, "_MIN_COMPILED_VALUES", limit)
    recognizer.predict(wearers[0])
    assert bool(compiled_calls) == compiles
    assert recognizer.features.module_device(1e9, torch.device("cuda")).type == "cuda"


def test_a_stored_model_that_reads_rounding_keeps_the_kernels(
    model_file, wearers, compiled_calls, tmp_path
):
    model = Recognizer.load(model_file)
    model.predict(wearers[0])
    assert not compiled_calls
    projection_of(model.hmm).deviation[model.features.names.index("acc_x:motion:mean")] = 1e-17
    model.save(tmp_path / "old")
    for stored in (Recognizer.load(tmp_path / "old"), pickle.loads(pickle.dumps(model))):
        compiled_calls.clear()
        stored.predict(wearers[0])
        assert compiled_calls


def test_the_compiled_bank_follows_each_unit_of_a_body_network():
    places = [("hip", "acc"), ("wrist", "gyro"), ("hip", "mag"), ("wrist", "acc"), ("hip", "gyro")]
    names = [f"{place}_{sensor}_{axis}" for place, sensor in places for axis in "xyz"]
    windows = np.random.default_rng(1).normal(size=(17, 15, 125))
    fast, plain = _inertial.inertial(windows, names, 25.0), computed("inertial", windows, names, 25)
    np.testing.assert_allclose(fast, plain, 1e-8, 1e-9)
    # Stored models have scaled up features that are nothing but rounding: the mean of the motion.
    residues = np.abs(plain).max(0) < 1e-14
    assert residues.sum() == 6
    if platform.machine() in ("x86_64", "AMD64"):  # ARM fuses multiply-adds, and rounds otherwise
        spectrum, freqs = fft.dct(windows[:, [0, 1, 2, 9, 10, 11]]), np.arange(125) * 25.0 / 250
        smooth, gravity = (fft.idct(spectrum / (1 + (freqs / hz) ** 6)) for hz in (20.0, 0.3))
        np.testing.assert_array_equal(fast[:, residues], (smooth - gravity).mean(-1))
    for features in map(torch.Tensor.float, map(torch.from_numpy, (fast, plain))):
        scaled = Projection(fast.shape[1]).fit(features, torch.arange(17) % 2).standardise(features)
        assert ((scaled == 0).all(0) >= torch.from_numpy(residues)).all()
