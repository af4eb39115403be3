"""Networks that map samples [batch, time, channel] and their lengths to steps and theirs."""

from harhmm.encoders._by_window import ByWindow
from harhmm.encoders._by_window import ChunkedEncoder as ChunkedEncoder
from harhmm.encoders._convolutional import Convolutional

__all__ = ["ByWindow", "Convolutional"]
