"""Recordings: read from a user's files, or from public data sets in `harhmm.data.datasets`."""

from harhmm.data._recording import Recording

__all__ = ["Recording"]
