"""Spares each process that a test starts the seconds of searching torch's objects for garbage."""

import atexit
import gc

gc.set_threshold(100_000, 20, 100)
atexit.register(gc.freeze)
