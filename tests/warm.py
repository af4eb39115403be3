"""Import this to remember lookups whose answers cannot change while the tests run.

Without that, they take a quarter of the time of a small run.
"""

import copy
from functools import cache

import yaml
from lightning.fabric.utilities import registry

_load, _documents = yaml.load, {}


def _load_each_text_once(stream, Loader):
    """Hydra parses each file of `conf` twice for a run. OmegaConf makes a new loader each time."""
    if not hasattr(stream, "read") or Loader.__name__ != "OmegaConfLoader":
        return _load(stream, Loader)
    if (text := stream.read()) not in _documents:
        stream.seek(0)
        _documents[text] = _load(stream, Loader)
    return copy.deepcopy(_documents[text])


yaml.load = _load_each_text_once
registry.entry_points = cache(registry.entry_points)  # each Trainer scans all installed packages
