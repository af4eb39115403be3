"""The back end in plain torch, for any device and any number of states."""
