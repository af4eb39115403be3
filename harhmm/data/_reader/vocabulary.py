"""Numbers for the names in a column of labels or subjects."""

from collections.abc import Callable

import numpy as np

from harhmm.data._reader.encodings import note_if_garbled
from harhmm.data._recording import UNLABELLED, Array
from harhmm.data._windows import activity_key

_NO_LABEL = ("unlabelled", "unlabeled", "-1")


class Vocabulary:
    """Numbers for names, in the order that they come; each keeps its first spelling."""

    def __init__(self, same: Callable[[str], str] = activity_key) -> None:
        self.names: list[str] = []
        self._same = same
        self._codes = dict.fromkeys(_NO_LABEL, UNLABELLED)

    def codes(self, local: Array, names: list[str]) -> Array:
        """Translate indices into `names`; -1 stays."""
        for name in names:
            if self._codes.setdefault(self._same(name), len(self.names)) == len(self.names):
                self.names.append(name)
                note_if_garbled(name)
        table = np.array([*(self._codes[self._same(name)] for name in names), UNLABELLED], np.int32)
        translated: Array = table[local]
        return translated
