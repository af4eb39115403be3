"""Every key of `model`, `features` and `adapt` changes the result, or harhmm says why it cannot.

A new key needs a row here. A row gives a setting under which the key must work, and another value.
"""

import warnings
from dataclasses import fields, is_dataclass, replace
from functools import cache, partial

import numpy as np
import pytest
from synthetic import wearer

from harhmm import InputError, Recognizer, storage
from harhmm._config.settings import from_preset, merged, presets
from harhmm.adaptation import AdaptSettings
from harhmm.features import FeatureExtractor, FeatureSettings
from harhmm.recipes import Recipe, check_unread_keys


def partly_labelled(number):
    recording = wearer(number, seconds=8.0, rate=20.0, quirk=0.4, noise=0.3)
    return replace(recording, labels=np.where(recording.times % 16 < 14, recording.labels, -1))


WEARERS = [partly_labelled(number) for number in range(1, 5)]
STRANGER = wearer(9, runs=16, seconds=8.0, rate=20.0, quirk=0.4, noise=0.3)
FEATURES = {"bank": "basic", "window_s": 1.0, "overlap": 0.0, "copies": 0}
COPIED = FEATURES | {"copies": 1}

# Changes to `hmm_mle`, each with as few stages as its keys need.
PLAIN = {"features": FEATURES, "validation": 0, "em": {"epochs": 0}, "windows_per_state": 20}
EM = PLAIN | {"em": {"epochs": 1}}
MMIE = PLAIN | {"mmie": {"epochs": 2, "emission_scale": 0.01}}
NETWORK = PLAIN | {"network": {"hidden": 8, "epochs": 1, "most_steps": 4}}
ENCODER = PLAIN | {
    "encoder": {"_target_": "harhmm.encoders.Convolutional", "width": 4, "layers": 1},
    "encoder_training": {"epochs": 1, "steps": 3, "crops": 2},
}
VALIDATED = PLAIN | {"validation": 0.25, "refit": False}
FAINT = VALIDATED | {"emission_scale": 0.001, "switch_probability": 0.001}
SEARCH = merged(VALIDATED, {"mmie": {"epochs": 1}, "projection": {"method": "pca"}})
PATIENT = merged(VALIDATED, {"mmie": {"epochs": 6, "learning_rate": 1.0, "patience": 6}})
JOINT = merged(
    NETWORK,
    VALIDATED,
    {"network": {"mmie_epochs": 1, "mmie_learning_rate": 0.02}, "emission_scale": 0.001},
)
AHN = PLAIN | {
    "emission": {"_target_": "harhmm.emissions.Hydrocarbon", "n_molecules": 9},
    "states": 1,
}
STEP_LR = {"_target_": "torch.optim.lr_scheduler.StepLR", "step_size": 1}

MODEL = {
    "emission": (PLAIN, {"covariance": "diag"}),
    "transitions": (PLAIN, {"switch_probability": 0.3}),
    "emission_scale": (PLAIN, 0.5),
    "states": (PLAIN, 1),
    "windows_per_state": (PLAIN, 50),
    "reference_hop_s": (PLAIN, 2.0),
    "topology": (PLAIN, "left_to_right"),
    "switch_probability": (PLAIN, 0.3),
    "bigram": (EM, True),
    "chain": (PLAIN, False),
    "durations": (PLAIN, 2),
    "decoder": (PLAIN | {"emission_scale": 0.01}, "viterbi"),
    "boundaries": (PLAIN, "crossing"),
    "projection.method": (PLAIN, "pca"),
    "projection.warp": (PLAIN, False),
    "projection.shrinkage": (PLAIN, 0.5),
    "projection.components": (PLAIN, 2),
    "em.epochs": (EM, 2),
    "em.use_labels": (EM, False),
    "em.unlabelled_weight": (EM, 1.0),
    "mmie.epochs": (MMIE, 1),
    "mmie.patience": (PATIENT, 1),
    "mmie.learning_rate": (MMIE, 0.1),
    "mmie.emission_scale": (MMIE, 0.02),
    "mmie.boost": (MMIE, 2.0),
    "mmie.noise": (MMIE, 2.0),
    "mmie.pull": (MMIE, 1.0),
    "mmie.parameters": (MMIE, ["transitions"]),
    "mmie.search": (SEARCH, True),
    "network.hidden": (NETWORK, 4),
    "network.weight": (NETWORK, 0.5),
    "network.dropout": (NETWORK, 0.0),
    "network.balance": (NETWORK, 1.0),
    "network.epochs": (NETWORK, 2),
    "network.most_steps": (NETWORK, 6),
    "network.learning_rate": (NETWORK, 0.1),
    "network.sample_windows": (NETWORK | {"features": COPIED}, 50),
    "network.piece_windows": (NETWORK, 2),
    "network.boost": (NETWORK, 0.0),
    "network.cross_entropy": (NETWORK, 0.9),
    "network.wearer_shift": (NETWORK, 0.0),
    "network.mmie_epochs": (JOINT, 0),
    "network.mmie_learning_rate": (JOINT, 0.01),
    "network.mmie_boost": (JOINT, 0.0),
    "encoder": (ENCODER, {"width": 6}),
    "encoder_training.weight": (ENCODER, 0.5),
    "encoder_training.epochs": (ENCODER, 3),
    "encoder_training.steps": (ENCODER, 4),
    "encoder_training.learning_rate": (ENCODER, 0.1),
    "encoder_training.crops": (ENCODER, 3),
    "encoder_training.crop_s": (ENCODER, 5.0),
    "encoder_training.balance": (merged(ENCODER, {"encoder_training": {"crops": 32}}), 1.0),
    "encoder_training.boost": (ENCODER, 0.0),
    "encoder_training.cross_entropy": (ENCODER, 0.9),
    "encoder_training.turn_deg": (ENCODER, 0.0),
    "encoder_training.pace": (ENCODER, 0.0),
    "stages": (PLAIN, [{"epochs": 1}]),
    "objective": (MMIE, {"_target_": "harhmm.objectives.LikelihoodLoss"}),
    "optimizer": (MMIE, {"_target_": "torch.optim.SGD"}),
    "scheduler": (MMIE, STEP_LR),
    "tune": (FAINT, True),
    "class_weights": (PLAIN, {"sit": 3}),
    "sensitivity": (VALIDATED, {"sit": 50}),
    "recursive_after": (PLAIN, 40),
    "unknown_centres": (AHN | {"unknown_deviations": 0.0}, "emission"),
    "unknown_deviations": (PLAIN, 0.0),
    "validation": (VALIDATED, 0.5),
    "validation_subjects": (VALIDATED, [1]),
    "refit": (VALIDATED, True),
    "sample_windows": (PLAIN, 100),
    "piece_windows": (MMIE, 8),
    "batch_windows": (MMIE, 64),
}
# These need more than one process, and `test_launch.py` gives them that.
ONLY_A_NOTE = {"grow_batches": (True, "since one process trains")}

FEATURE_KEYS = {
    "bank": (FEATURES, "per_channel"),
    "window_s": (FEATURES, 2.0),
    "overlap": (FEATURES, 0.5),
    "rate_hz": (FEATURES, 10.0),
    "copies": (FEATURES, 1),
    "turn_deg": (COPIED, 5.0),
    "pace": (COPIED, 0.0),
    "mirror": (COPIED, 1.0),
    "centred": (FEATURES | {"overlap": 0.5}, True),
    "any_place": (FEATURES, True),
}

# Each is tried with every method. `curves` needs a run, and `test_experiments.py` gives it one.
ADAPT = {
    "fraction": 0.3,
    "prior_weight": 100.0,
    "shift_weight": 0.5,
    "solver": "gradient",
    "objective": "mmie",
    "parameters": ["covariances"],
    "epochs": 2,
    "learning_rate": 0.5,
    "min_confidence": 0.999,
    "rounds": 0,
    "covariance_weight": 1.0,
    "forgetting": 0.1,
    "responsibilities": "independent",
    "decay": 0.01,
    "least_weight": 0.5,
    "max_clusters": 1,
    "drop_missing": True,
}
METHODS = [name for name in presets("adapt") if name != "none"]


def keys_of(settings, prefix=""):
    for field in fields(settings):
        if is_dataclass(field.type):
            yield from keys_of(field.type, f"{field.name}.")
        else:
            yield prefix + field.name


def test_every_key_has_a_row():
    assert set(keys_of(Recipe)) == {*MODEL, *ONLY_A_NOTE}
    assert set(keys_of(FeatureSettings)) == set(FEATURE_KEYS)
    assert set(keys_of(AdaptSettings)) == {*ADAPT, "method", "curves"}


def changed(base, key, value):
    section, _, name = key.rpartition(".")
    return merged(base, {section: {name: value}} if section else {name: value})


def result_of(recognizer):
    """What a model has learned and what it answers, but not the settings that it stores."""
    segments = recognizer.predict(STRANGER, unknown=True)
    return storage.checksum(recognizer.hmm.state_dict(), segments.to_csv())


_RESULTS = {}


def trained_result(options):
    if repr(options) not in _RESULTS:
        _RESULTS[repr(options)] = result_of(Recognizer.fit(WEARERS, "hmm_mle", **options))
    return _RESULTS[repr(options)]


def test_the_same_options_give_the_same_result():
    """Otherwise any change would seem to work."""
    options = merged(ENCODER, MMIE, JOINT)
    assert result_of(Recognizer.fit(WEARERS, "hmm_mle", **options)) == trained_result(options)
    for method in METHODS:
        assert adapted(method) == adapted.__wrapped__(method)


@pytest.mark.parametrize("key", MODEL)
def test_a_key_of_the_model_changes_the_result(key):
    base, value = MODEL[key]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no effect")  # of the keys that this one replaces
        warnings.filterwarnings("error", f"model.{key} has no effect")
        assert trained_result(changed(base, key, value)) != trained_result(base)


@pytest.mark.parametrize("key", ONLY_A_NOTE)
def test_a_key_that_cannot_work_here_gets_a_note(key):
    value, reason = ONLY_A_NOTE[key]
    with pytest.warns(UserWarning, match=f"model.{key} has no effect, {reason}"):
        trained_result(changed(PLAIN, key, value))


SWITCHES = ("em.epochs", "mmie.epochs", "network.hidden")
OF_STAGES = ("em", "mmie", "network", "encoder_training", "objective", "optimizer", "scheduler")


@pytest.mark.parametrize(
    "key", [key for key in MODEL if key.partition(".")[0] in OF_STAGES and key not in SWITCHES]
)
def test_a_key_of_a_stage_that_does_not_run_is_named(key):
    recipe = from_preset(Recipe, "model", "lda", changed({}, key, MODEL[key][1]))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((UserWarning, InputError), match=rf"model\.{key} .*no effect, since"),
    ):
        check_unread_keys(recipe, [from_preset(Recipe, "model", "lda")])


def features_under(options):
    """Return the features, and whether a sensor at another place is taken for the usual one."""
    extractor = FeatureExtractor(options).fit(WEARERS[:1])
    features = extractor.batch(WEARERS[:1], copies=True)[0].numpy().tobytes()
    try:
        extractor(replace(STRANGER, channels=tuple(f"thigh_{c}" for c in STRANGER.channels)))
    except InputError:
        return features, False
    return features, True


@pytest.mark.parametrize("key", FEATURE_KEYS)
def test_a_key_of_the_features_changes_them(key):
    base, value = FEATURE_KEYS[key]
    assert features_under(base) == features_under(base) != features_under(base | {key: value})
    if base is COPIED:
        with pytest.warns(UserWarning, match=f"features.{key} has no effect, since copies is 0"):
            FeatureExtractor(FEATURES | {key: value})


@cache
def general():
    return Recognizer.fit(WEARERS, "hmm_mle", **PLAIN | {"emission_scale": 0.05})


@cache
def adapted(method, *changes, activities=(0, 1, 2, 3)):
    """The wearer has labelled only the first half of the recording."""
    samples = np.where(np.isin(STRANGER.labels, activities)[:, None], STRANGER.samples, np.nan)
    labels = np.where(STRANGER.times < 64, STRANGER.labels, -1)
    own = replace(STRANGER, samples=samples, labels=labels)
    options = {key: list(value) if key == "parameters" else value for key, value in changes}
    return result_of(general().adapt(own, method, community=WEARERS, **options))


def test_each_method_of_adaptation_gives_another_model():
    assert len({result_of(general()), *map(adapted, METHODS)}) == 1 + len(METHODS)


@pytest.mark.parametrize("key", ADAPT)
def test_each_method_obeys_a_key_of_adaptation_or_refuses_it(key):
    change = key, tuple(ADAPT[key]) if key == "parameters" else ADAPT[key]
    adapt = partial(adapted, activities=(1, 3)) if key == "drop_missing" else adapted
    outcomes = {}
    for method in METHODS:
        base = ()
        if method in ("map", "unsupervised") and key in ("epochs", "learning_rate"):
            base = ("solver", "gradient"), ("epochs", 3)
        elif method == "unsupervised" and key in ("solver", "objective", "parameters"):
            base = (("rounds", 0),)  # each round would fine-tune several times
        try:
            differs = adapt(method, *base, change) != adapt(method, *base)
            outcomes[method] = "obeys" if differs else "ignores"
        except InputError as error:
            outcomes[method] = "refuses" if f"adapt.{key} has no effect" in str(error) else error
    assert set(outcomes.values()) - {"refuses"} == {"obeys"}, outcomes
