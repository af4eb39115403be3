"""Type aliases that several packages share."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
