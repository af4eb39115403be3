"""Forced alignment of activity scores with a transcript, under a prior on the bouts' lengths."""

import torch
from torch import Tensor

from harhmm.inference import Trellis
from harhmm.supervision._transcript import Transcript
from harhmm.transitions import Durations

_STAGES = 4  # of the negative binomial: lengths deviate by about half their mean
_FILLER_SCORE = -3.0  # the filler wins where the named activities are less likely than e^this


@torch.no_grad()
def align_bouts(
    scores: list[Tensor], transcript: Transcript, mean_lengths: Tensor, scale: float
) -> Trellis:
    """Make the trellis of the paths through some sequences that agree with their transcript.

    Without the prior on lengths, the activity that fits best would shrink the others to one step.

    Args:
        scores: for each sequence, log scores [step, activity].
        transcript: whose filler, if any, is the label after the last activity.
        mean_lengths: [activity], in steps.
        scale: multiplies the normalised scores, since neighbouring steps are not independent.

    Returns:
        A trellis with a state for each activity, and a last one for the filler.
    """
    n_labels = len(mean_lengths)
    durations = Durations(n_labels + 1, stages=[_STAGES] * n_labels + [1])
    durations.mean_lengths = torch.cat([mean_lengths, mean_lengths.median()[None]]).clamp(min=1.1)
    padded = [
        scale * torch.nn.functional.pad(part.cpu().log_softmax(1), (0, 1), value=_FILLER_SCORE)
        for part in scores
    ]
    return Trellis(padded, *durations()).constrained(transcript)
