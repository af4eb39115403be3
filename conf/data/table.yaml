# Your own files. Each option of the reader is a key here, such as data.rate_hz=50.
_target_: harhmm.read_recordings
path: null
