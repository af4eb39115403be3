"""Integer codes for the names in a column of labels or subjects."""

from collections.abc import Callable

import numpy as np

from harhmm._types import Array
from harhmm.data._reader.encodings import warn_if_garbled
from harhmm.data._recording import UNLABELLED
from harhmm.data._windows import activity_key

_NO_LABEL = ("unlabelled", "unlabeled", "-1")


class Vocabulary:
    """Assigns codes to names in order of appearance. Names with one `key` share a code."""

    def __init__(self, key: Callable[[str], str] = activity_key) -> None:
        self.names: list[str] = []
        self._key = key
        self._codes = dict.fromkeys(_NO_LABEL, UNLABELLED)

    def codes(self, indices: Array, names: list[str]) -> Array:
        """Translate indices into `names` to this vocabulary's codes; -1 stays -1."""
        for name in names:
            if self._codes.setdefault(self._key(name), len(self.names)) == len(self.names):
                self.names.append(name)
                warn_if_garbled(name)
        table = np.array([*(self._codes[self._key(name)] for name in names), UNLABELLED], np.int32)
        translated: Array = table[indices]
        return translated
