"""Labels that are rougher than one for each step, and their alignment with the data."""

from harhmm.inference import Supervision
from harhmm.supervision._alignment import align_bouts as align_bouts
from harhmm.supervision._alignment import mean_lengths as mean_lengths
from harhmm.supervision._recordings import transcript_of as transcript_of
from harhmm.supervision._recordings import with_aligned_labels as with_aligned_labels
from harhmm.supervision._transcript import Transcript

__all__ = ["Supervision", "Transcript"]
