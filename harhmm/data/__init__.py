"""Recordings: read from a user's files, or from public data sets in `harhmm.data.datasets`."""

from ._broken import accelerometers as accelerometers
from ._broken import blank_idle_rows as blank_idle_rows
from ._broken import can_answer as can_answer
from ._broken import dropouts as dropouts
from ._broken import flat_sensors as flat_sensors
from ._broken import without_flat_sensors as without_flat_sensors
from ._clock import Clock as Clock
from ._reader.discover import sessions as sessions
from ._reader.live import FrameReader as FrameReader
from ._reader.live import LiveRows as LiveRows
from ._reader.live import live_rows as live_rows
from ._reader.live import stream_head as stream_head
from ._reader.pipeline import SessionReader as SessionReader
from ._reader.subjects import Subjects as Subjects
from ._reader.subjects import matching_subjects as matching_subjects
from ._reader.times.order import MIN_CLOCK_JUMP_S as MIN_CLOCK_JUMP_S
from ._reading import describe as describe
from ._reading import input_files as input_files
from ._reading import read_all as read_all
from ._reading import read_corpus as read_corpus
from ._reading import read_recording as read_recording
from ._reading import read_recordings as read_recordings
from ._recording import MAX_OFFSET_S as MAX_OFFSET_S
from ._recording import UNLABELLED as UNLABELLED
from ._recording import Bouts as Bouts
from ._recording import KnownLayout as KnownLayout
from ._recording import Recording, RoughLabels
from ._recording import longest_step as longest_step
from ._recording import with_units as with_units
from ._scores import read_confusion as read_confusion
from ._scores import read_scores as read_scores
from ._units import SENSOR_UNITS as SENSOR_UNITS
from ._units import Gravity as Gravity
from ._units import factor as factor
from ._units import rotating_sensors as rotating_sensors
from ._units import sensor_of as sensor_of
from ._units import standard_unit as standard_unit
from ._units import triads as triads
from ._wear import WearDetector as WearDetector
from ._windows import Windows as Windows
from ._windows import activities_in as activities_in
from ._windows import activity_index as activity_index
from ._windows import activity_key as activity_key
from ._windows import complete_windows as complete_windows
from ._windows import natural_order as natural_order
from ._windows import per_recording as per_recording
from ._windows import with_copies as with_copies
from ._writing import as_in_file as as_in_file
from ._writing import label_studio_task as label_studio_task
from ._writing import write_csv as write_csv
from ._writing import write_eaf as write_eaf
from ._writing import write_label_studio as write_label_studio

__all__ = ["Recording", "RoughLabels"]
