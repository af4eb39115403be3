"""Sums and best paths under a transcript, against enumeration; and training from one."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from test_inference import enumerate_paths, problem
from test_parts import train
from torch import nn
from torch.testing import assert_close

from harhmm import HMM, InputError
from harhmm.emissions import Gaussian
from harhmm.inference import Trellis
from harhmm.objectives import MMIELoss
from harhmm.supervision import Transcript
from harhmm.training import HMMModule
from harhmm.transitions import Durations, InputDriven

OWNER = torch.tensor([0, 0, 1, 2])


def agrees(labels, bouts, marks, filler):
    runs = [
        (label, [step for step, _ in run])
        for label, run in itertools.groupby(enumerate(labels), lambda pair: pair[1])
    ]
    runs = [run for run in runs if run[0] != filler]
    wanted = list(zip(bouts, marks or [None] * len(bouts), strict=True))
    groups = (
        [[one] for one in wanted]
        if filler is not None
        else [list(same) for _, same in itertools.groupby(wanted, lambda one: one[0])]
    )
    return len(runs) == len(groups) and all(
        label == named and (mark is None or mark in steps)
        for (label, steps), group in zip(runs, groups, strict=True)
        for named, mark in group
    )


@given(
    seed=st.integers(0, 10**6),
    bouts=st.lists(st.integers(0, 1), min_size=1, max_size=3),
    marked=st.booleans(),
    filler=st.sampled_from([None, 2]),
    forbid=st.sampled_from([0.0, 0.2]),
)
def test_sums_gradients_and_paths_against_enumeration(seed, bouts, marked, filler, forbid):
    *arrays, _ = problem(seed, 1, 5, 4, spread=30.0, forbid=forbid)
    arrays = [array.requires_grad_() for array in arrays]
    marks = (
        sorted(np.random.default_rng(seed).choice(5, len(bouts), False).tolist())
        if marked
        else None
    )
    paths, scores = enumerate_paths(arrays[0][0], *arrays[1:])
    kept = torch.tensor([agrees(labels, bouts, marks, filler) for labels in OWNER[paths].tolist()])
    paths, scores = paths[kept], scores[kept]
    try:
        trellis = Trellis(*arrays, owner=OWNER).constrained(
            Transcript([bouts], [marks], filler=filler)
        )
    except InputError:
        assert not kept.any()
        return
    assert_close(trellis.log_likelihood()[0], scores.logsumexp(0))
    if scores.logsumexp(0).isfinite():
        ours, theirs = (
            torch.autograd.grad(total, arrays)
            for total in (trellis.log_likelihood().sum(), scores.logsumexp(0))
        )
        assert_close(ours, theirs)
        assert_close(trellis.posteriors(), theirs[0])
        assert_close(trellis.expectations()[2], theirs[1])
        assert_close(trellis.viterbi().score[0], scores.max())
        assert trellis.viterbi().states[0].equal(paths[scores.argmax()])


@pytest.mark.parametrize("transitions", [Durations(3, least=2), InputDriven(3, 1, shared=True)])
def test_a_mark_at_every_step_is_step_labels_and_none_is_no_labels(transitions):
    torch.manual_seed(0)
    hmm, x = HMM(3, Gaussian(3, 2), transitions=transitions), torch.randn(3, 6, 2)
    labels, lengths = torch.tensor([[0, 0, 2, 2, 1, 1], [1, 1, 1, 0, -1, -1], [-1] * 6]), [6, 4, 5]
    transcript = Transcript([labels[0], labels[1, :4], None], [range(6), range(4), None])
    assert_close(hmm(x, lengths, transcript), hmm(x, lengths, labels))
    assert_close(
        hmm.predict_proba(x, lengths, labels=transcript),
        hmm.predict_proba(x, lengths, labels=labels),
    )
    ours, theirs = (hmm.e_step(x, lengths, given) for given in (transcript, labels))
    assert_close(ours, theirs)


def test_an_empty_sequence_counts_no_transition_and_nan_is_refused():
    transition, transcript = torch.ones(2, 2).triu().log(), Transcript([[0, 1], None])
    trellis = Trellis(torch.zeros(2, 2, 2), transition, torch.zeros(2), [2, 0])
    assert trellis.constrained(transcript).expectations()[2].tolist() == [[0, 1], [0, 0]]
    transition[1, 1] = torch.nan
    with pytest.raises(InputError, match="log_transition or log_initial holds NaN"):
        trellis.constrained(transcript).log_likelihood()


def bouts_and_data():
    random = np.random.default_rng(0)
    bouts = [random.permutation(3) for _ in range(8)]
    states = [order.repeat(random.integers(5, 30, 3)) for order in bouts]
    return (
        Transcript(bouts),
        states,
        [torch.tensor(3 * np.eye(3)[z] + random.normal(size=(len(z), 3))).float() for z in states],
    )


def test_em_and_mmie_learn_from_the_order_alone():
    transcript, states, x = bouts_and_data()
    network = HMM(3, nn.Linear(3, 3))
    nn.init.zeros_(network.emission.weight)
    batch = nn.utils.rnn.pad_sequence(x, True), transcript, torch.tensor(list(map(len, x)))
    module = HMMModule(network, MMIELoss(boost=0.5), learning_rate=0.05)
    trainer = train(module, [batch] * 40, [batch], max_epochs=1)
    assert trainer.callback_metrics["validation_error"] < 8
    for model in (HMM(3).fit(x, labels=transcript), network):
        assert (torch.cat(model.predict(x)).numpy() == np.concatenate(states)).mean() > 0.92


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Transcript([[0, 1, 0, 1, 0]]),
            "5 bouts of sequence 0 do not fit into its 4 steps",
        ),
        (lambda: Transcript([[0, 3]]), "between 0 and 2"),
        (lambda: Transcript([[0], [1]]), "has 2 sequences"),
        (lambda: Transcript([[0, 1]], [[2, 2]]), "rising order"),
        (lambda: Transcript([[0, 1]], [[2, 4]]), "outside its 4 steps"),
        (lambda: Transcript([0, 1]), "list of whole numbers"),
    ],
)
def test_a_transcript_that_cannot_fit_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        HMM(3, Gaussian(3, 1))(torch.zeros(4), labels=make())


def test_an_order_that_is_too_long_is_refused_before_its_memory_is_taken():
    trellis = Trellis(torch.zeros(1, 200_000, 2), torch.zeros(2, 2), torch.zeros(2))
    with pytest.raises(InputError, match="above the limit of 4 GiB; give a mark in each bout"):
        trellis.constrained(Transcript([np.arange(20_000) % 2])).log_likelihood()


def test_standard_errors_under_a_transcript_are_refused():
    x = np.repeat([0.0, 5.0], 30) + np.random.default_rng(0).normal(size=60)
    with pytest.raises(InputError, match="need second derivatives"):
        HMM(2, n_init=1).fit(x).standard_errors(x, labels=Transcript([[0, 1]]))
