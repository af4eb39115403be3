"""Settings from the YAML presets and a caller's changes, checked against their dataclass."""

import dataclasses
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import yaml

from harhmm._errors import InputError, require_choice

_Settings = TypeVar("_Settings")
# The build maps `conf/` into the package; a checkout has it at the top.
_PACKAGED = Path(__file__).parents[1] / "_conf"
CONF = _PACKAGED if (_PACKAGED / "config.yaml").exists() else Path(__file__).parents[2] / "conf"


@cache
def _schema() -> dict[str, Any]:
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return dict(yaml.load((CONF / "schema.yaml").read_text("utf-8"), loader))


class Section:
    """The base of a section of the configuration, such as `class Em(Section, key="model.em")`.

    A subclass is a dataclass that declares only its types. Its defaults, and the meaning of each
    key, stand in `conf/schema.yaml`.
    """

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

        def __init__(self, *values: Any, **named: Any) -> None: ...

    def __init_subclass__(cls, key: str) -> None:
        defaults = _schema()
        for part in filter(None, key.split(".")):
            defaults = defaults[part]
        for name, kind in cls.__annotations__.items():
            default = defaults[name]
            if isinstance(kind, type) and issubclass(kind, Section):
                default = dataclasses.field(default_factory=kind)
            elif isinstance(default, dict | list):
                default = dataclasses.field(default_factory=default.copy)
            setattr(cls, name, default)
        dataclasses.dataclass(cls)


def presets(group: str) -> list[str]:
    """List the names of a config group's files."""
    return sorted(file.stem for file in (CONF / group).glob("*.yaml"))


def preset(group: str, name: str) -> dict[str, Any]:
    """Read one file of a group, merged over the siblings that its `defaults` name."""
    require_choice(group, name, presets(group))
    content = yaml.safe_load((CONF / group / f"{name}.yaml").read_text("utf-8"))
    parents = [
        preset(group, parent) for parent in content.pop("defaults", []) if parent != "_self_"
    ]
    return merged(*parents, content)


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Merge mappings, of which later ones win. A new `_target_` drops the old one's options."""
    result: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            old = result.get(key)
            result[key] = value
            if isinstance(old, dict) and isinstance(value, Mapping):
                kind = old.get("_target_")
                result[key] = merged(old, value) if value.get("_target_", kind) == kind else value
    return result


def settings(schema: type[_Settings], section: str, values: Mapping[str, Any]) -> _Settings:
    """Build the dataclass; a wrong key or type gets a message that names it."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    _check_keys(schema, section, values)
    try:
        config = OmegaConf.structured(schema, flags={"allow_objects": True})
        config.merge_with(OmegaConf.create(dict(values), flags={"allow_objects": True}))
        return cast(_Settings, OmegaConf.to_object(config))
    except OmegaConfBaseException as error:
        cause = re.sub(r" of type '\w+'", "", str(error).splitlines()[0])
        raise InputError(f"{'.'.join(filter(None, [section, error.full_key]))}: {cause}") from None


def from_preset(
    schema: type[_Settings], group: str, name: str, changes: Mapping[str, Any] | None = None
) -> _Settings:
    """Build the settings of one file in `conf`, with a caller's changes."""
    return settings(schema, group, merged(preset(group, name), changes or {}))


def _check_keys(schema: Any, section: str, values: Mapping[str, Any]) -> None:
    fields = {field.name: field.type for field in dataclasses.fields(schema)}
    for key, value in values.items():
        require_choice(f"key of {section}" if section else "key", key, fields)
        if dataclasses.is_dataclass(fields[key]) and isinstance(value, Mapping):
            _check_keys(fields[key], f"{section}.{key}".lstrip("."), value)
