"""MAP adaptation of the members that classify, under a Gaussian-process prior on their change.

Fine-tuning a network's weights on a few bouts changes its answers everywhere, and gains little.
Here the prior lets the scores change only near the labelled windows. The change that those ask for
is the gradient of their cross-entropy, label minus probability, times a gain. So a window that the
model gets right already changes almost nothing.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from harhmm._torch.devices import column_medians
from harhmm.data import Windows
from harhmm.emissions import KernelCorrection
from harhmm.models import HMM, members_of, projection_of, unbiased_hmm
from harhmm.training import fair_sample, score_windows, trellis_of

_MAX_ANCHORS = 2000
_LIMIT = 6.0  # standard deviations; a wilder feature would decide the distance alone
_GAIN_AMONG, _GAIN_ACROSS = 7.0, 2.5  # in the member's log scores, for a window that is all wrong
_WINDOWS_PER_RIDGE = 30.0  # of the prior's weight


def _labelled_scores(hmm: HMM, corpus: Sequence[Windows]) -> Tensor:
    return torch.cat([score_windows(hmm, w.features, w.lengths)[w.labelled] for w in corpus])


def _posteriors_by_bout(hmm: HMM, corpus: Sequence[Windows]) -> Tensor:
    """Decode each labelled bout by itself, and without class weights: [window, activity]."""
    lengths = [np.unique(w.runs[w.labelled], return_counts=True)[1] for w in corpus]
    scores = _labelled_scores(unbiased_hmm(hmm), corpus)
    trellis = trellis_of(hmm.transitions, scores, np.concatenate(lengths))
    posteriors: Tensor = trellis.label_posteriors()
    return posteriors


def _wanted_change(scores: Tensor, truth: Tensor) -> Tensor:
    """Scale label minus probability, both [window, activity], by a gain for each activity.

    That is at least as much as the activity's median window lies behind the best score.
    """
    behind = scores.amax(1, keepdim=True) - scores
    typical = column_medians(behind.nan_to_num(0.0, 0.0).masked_fill(truth == 0, torch.nan))
    gains = typical.nan_to_num(0.0).clamp(min=_GAIN_AMONG)
    return gains[truth.argmax(1), None] * (truth - scores.softmax(1).nan_to_num(0.0))


@torch.no_grad()
def correct_members(
    hmm: HMM, names: Sequence[str], corpus: Sequence[Windows], prior_weight: float, seed: int
) -> None:
    """Wrap each named member in a `KernelCorrection`, whose anchors are the labelled windows.

    The member first learns to tell the labelled activities from each other. Only where the whole
    model then still gets a bout wrong may they gain on the activities without labels.
    """
    members, graph, ridge = members_of(hmm), hmm.transitions, prior_weight / _WINDOWS_PER_RIDGE
    corpus = [windows for windows in corpus if windows.labelled.any()]
    labels = np.concatenate([windows.labels[windows.labelled] for windows in corpus])
    rows = fair_sample(labels, _MAX_ANCHORS, seed)
    features = np.concatenate([windows.features[windows.labelled] for windows in corpus])[rows]
    truth = one_hot(torch.from_numpy(labels[rows]), graph.n_labels).to(hmm.device)
    seen = truth.any(0)[graph.owner]

    for name in names:
        scores = _labelled_scores(unbiased_hmm(hmm), corpus)[rows] / members.weight_of(name)
        scores = (scores[..., None] + graph.membership().log()).logsumexp(1)
        wanted = _wanted_change(scores.masked_fill(~truth.any(0), -torch.inf), truth)
        scaling = projection_of(hmm).scaling(_LIMIT)
        anchors = scaling(torch.from_numpy(features).to(hmm.device)).nan_to_num(0.0)
        shape = len(anchors), anchors.shape[1], hmm.n_states
        corrected = KernelCorrection(members[name], scaling, shape)
        members[name] = corrected
        corrected.anchors.copy_(anchors)
        corrected.states.copy_(seen)
        corrected.among.copy_(corrected.solve(wanted[:, graph.owner], ridge)[0])

    if seen.all():
        return
    errors = truth - _posteriors_by_bout(hmm, corpus)[rows]
    for name in names:
        across = members[name].solve(_GAIN_ACROSS * errors[:, graph.owner], ridge)[1]
        members[name].across.copy_(across)
