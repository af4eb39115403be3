"""Labels that say less than the activity of each sample."""

from typing import NamedTuple

import numpy as np

from harhmm._types import Array


class RoughLabels(NamedTuple):
    """The activities of a recording's bouts in order, and perhaps a moment within each.

    Attributes:
        labels: [bout], indices into the recording's activities.
        marks: [bout], in the recording's seconds; or None if only the order is known.

    Examples:
        >>> RoughLabels(np.array([0, 1]), np.array([2.0, 8.0])).guess(np.arange(10.0)).tolist()
        [0, 0, 0, 0, 0, 0, 1, 1, 1, 1]
    """

    labels: Array
    marks: Array | None = None

    def guess(self, times: Array) -> Array:
        """Label moments by the nearest mark, or else by equal parts.

        Args:
            times: [moment], in rising order over the whole recording.

        Returns:
            [moment], indices into the activities.
        """
        if self.marks is None:
            return np.asarray(self.labels[np.arange(len(times)) * len(self.labels) // len(times)])
        return np.asarray(
            self.labels[np.searchsorted((self.marks[1:] + self.marks[:-1]) / 2, times)]
        )
