"""Make a command line acceptable to Hydra, and its mistakes understandable."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from harhmm._config.settings import CONF
from harhmm._config.targets import TARGET
from harhmm._errors import InputError, require_choice
from harhmm.experiments._config import Config
from harhmm.recipes import SPEC_KEYS

# Whatever is under these is checked against the function that receives it.
_OPEN_GROUPS = ("trainer", "data", "callbacks", "logger")
_OPEN_KEYS = ("adapt.curves", *(f"model.{key}" for key in (*SPEC_KEYS, "states", "class_weights")))
_OPTIONAL_GROUPS = ("experiment", "hparams_search", "debug")
_PATHS = ("out", "data.path", "data.labels")
_TEXT = tuple(
    f"data.{key}"
    for key in (
        "columns",
        "units",
        "separator",
        "decimal",
        "sensor_codes",
        "subject_pattern",
        "label_tier",
        "label_columns",
        "label_from",
        "time_zone",
        "zero",
    )
)
_EXTRAS = {"hydra/sweeper/optuna": "optuna", "hydra/launcher/submitit": "cluster"}


def quoted(text: str) -> str:
    """Write any text as one string of Hydra's grammar."""
    # A backslash needs doubling only before a quote, which the closing one is too.
    doubled = re.sub(r"(\\+)(?='|$)", r"\1\1", text)
    return "'" + doubled.replace("'", "\\'") + "'"


def key_of(override: str) -> str:
    """Return the key that an override sets, adds or deletes."""
    return override.partition("=")[0].lstrip("+~")


def prepared(arguments: Sequence[str]) -> list[str]:
    """Check the keys, quote paths, and let open sections take new keys with or without a `+`."""
    sweep = bool({"-m", "--multirun"} & set(arguments))
    result = []
    for previous, argument in pairwise(["", *arguments]):
        if "=" not in argument and not argument.startswith(("-", "~")) and previous[:1] != "-":
            raise InputError(
                f"expected KEY=VALUE, not {argument!r}; for your own files, "
                "write data=table data.path=FOLDER"
            )
        key, equals, value = argument.partition("=")
        name = key.lstrip("+")
        if equals and not key.startswith(("-", "~")) and not name.startswith("hydra"):
            _check(name)
            # In a sweep, commas separate the choices, unless the whole is a path that exists.
            one_path = name in _PATHS and not (sweep and name != "out" and not Path(value).exists())
            is_pattern = name in ("data.subject_pattern", "data.label_from")
            structured = ("'", '"') if is_pattern else ("'", '"', "[", "{", "$")
            if (one_path or name in _TEXT) and value != "null" and not value.startswith(structured):
                value = quoted(value)
            within = tuple(f"{section}." for section in (*_OPEN_GROUPS, *_OPEN_KEYS))
            is_mapping = name in _OPEN_GROUPS and value.startswith("{")
            is_open = name.startswith(within) or name in _OPEN_KEYS or is_mapping
            # Any other key exists already, so a + would be refused.
            argument = f"++{name}={value}" if is_open else f"{name}={value}"
        result.append(argument)
    return result


def _check(name: str) -> None:
    schema: Any = Config
    parts = name.split(".")
    for depth, part in enumerate(parts):
        if not dataclasses.is_dataclass(schema):
            return
        fields = {field.name: field.type for field in dataclasses.fields(schema)}
        if depth:
            require_choice(f"key of {'.'.join(parts[:depth])}", part, fields)
        else:
            require_choice("key", part, [*fields, *_OPTIONAL_GROUPS])
        schema = fields.get(part)


def drop_replaced_options(config: DictConfig, overrides: Sequence[str], name: str) -> None:
    """Where an override names a new `_target_`, drop the options that the old one had.

    `name` is that of the primary config, which is composed again without those overrides.
    """
    ending = f".{TARGET}"
    keys = [key_of(override) for override in overrides]
    sections = [key.removesuffix(ending) for key in keys if key.endswith(ending)]
    sections += [key for key, o in zip(keys, overrides, strict=True) if f"{TARGET}:" in o]
    for section in sorted({s for s in sections if not s.startswith("data")}, key=len):
        inside = [f"{key}.".startswith(f"{section}.") for key in keys]
        others = [o for o, is_inside in zip(overrides, inside, strict=True) if not is_inside]
        old = OmegaConf.select(hydra.compose(name, others), section)
        new = OmegaConf.select(config, section)
        if not (isinstance(old, DictConfig) and isinstance(new, DictConfig)):
            continue
        given = " ".join(o for o, is_inside in zip(overrides, inside, strict=True) if is_inside)
        changes = {key: new[key] for key in new if re.search(rf"\b{key!s}\s*[.=:]", given)}
        if old.get(TARGET) not in (None, new.get(TARGET)):
            OmegaConf.update(config, section, changes, merge=False)


@contextmanager
def translating_errors() -> Iterator[None]:
    """Turn Hydra's complaints about a configuration into one line."""
    try:
        yield
    except MissingConfigException as error:
        missing = error.missing_cfg_file or ""
        group, _, name = missing.rpartition("/")
        if extra := next((e for start, e in _EXTRAS.items() if missing.startswith(start)), None):
            raise InputError(f"{missing} is not installed; it is in the extra `{extra}`") from None
        raise InputError(
            f"unknown {group} {name!r}; choose from {', '.join(error.options)}"
            if error.options
            else str(error).splitlines()[0]
        ) from None
    except (HydraException, OmegaConfBaseException) as error:
        lines = [
            str(cause).strip().splitlines()[0]
            for cause in (error, error.__cause__)
            if cause and str(cause).strip()
        ]
        raise InputError(re.sub(r" of type '\w+'", "", ": ".join(dict.fromkeys(lines)))) from None


def compose(overrides: Sequence[str] = ()) -> DictConfig:
    """Compose a configuration as `train.py` would, wherever harhmm is installed.

    In a checkout, `hydra.compose` on the folder `conf` works as well.

    Args:
        overrides: as on the command line, such as `["model=hmm_mle", "model.em.epochs=5"]`.

    Returns:
        The configuration, which `run` takes.
    """
    overrides = prepared(overrides)
    with translating_errors(), hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = hydra.compose("config", overrides)
        drop_replaced_options(config, overrides, "config")
    return config
