"""Forced alignment of activity scores with a transcript, under a prior on the bouts' lengths."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from harhmm.inference import Trellis
from harhmm.supervision._transcript import Transcript
from harhmm.transitions import Durations

_FILLER_SCORE = -3.0  # the filler wins where the named activities are less likely than e^this


def mean_lengths(posteriors: Sequence[Tensor], transcript: Transcript) -> Tensor:
    """Estimate each activity's mean length from posteriors, as if it had two average bouts more."""
    steps = torch.stack([part.sum(0) for part in posteriors]).sum(0)[: transcript.filler]
    counts = torch.from_numpy(np.concatenate(transcript.bouts)).bincount(minlength=len(steps))  # type: ignore[arg-type]
    return (steps + 2 * steps.sum() / counts.sum()) / (counts + 2)


def with_filler(scores: Tensor) -> Tensor:
    """Normalise log scores [step, activity], and append the filler's."""
    return torch.nn.functional.pad(scores.cpu().log_softmax(1), (0, 1), value=_FILLER_SCORE)


@torch.no_grad()
def align_bouts(
    scores: list[Tensor],
    transcript: Transcript,
    lengths: Tensor,
    scale: float,
    stages: int = 4,
) -> Trellis:
    """Make the trellis of the paths through some sequences that agree with their transcript.

    Without the prior on lengths, the activity that fits best would shrink the others to one step.

    Args:
        scores: for each sequence, log scores [step, activity].
        transcript: whose filler, if any, is the label after the last activity.
        lengths: [activity], the mean steps of a bout.
        scale: multiplies the normalised scores, since neighbouring steps are not independent.
        stages: of the lengths' negative binomial. With 4 they deviate by about half their mean.

    Returns:
        A trellis with a state for each activity, and a last one for the filler.
    """
    n_labels = len(lengths)
    durations = Durations(n_labels + 1, stages=[stages] * n_labels + [1])
    durations.mean_lengths = torch.cat([lengths, lengths.median()[None]]).clamp(min=1.1)
    scaled = [scale * with_filler(part) for part in scores]
    return Trellis(scaled, *durations()).constrained(transcript)
