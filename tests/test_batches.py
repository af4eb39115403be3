"""Which windows training sees, how often, and with which labels."""

import numpy as np
import pytest
import torch

from harhmm.data import Windows
from harhmm.training import PieceBatches, RandomPieces, Stretches, fair_sample, sample_windows


def numbered(labels, first=0, gaps=(), hidden=(), subject="a"):
    """Windows whose one feature is their number. A gap follows each window in `gaps`."""
    numbers = np.arange(len(labels))
    closes = np.where(np.isin(numbers, [*gaps, len(labels) - 1]), numbers + 1.0, np.nan)
    features, visible = (first + numbers[:, None]).astype("f"), ~np.isin(numbers, hidden)
    return Windows(features, numbers * 1.0, closes, np.array(labels), visible, ("x", "y"), subject)


def pieces(batches):
    return [
        (x[row, :length, 0].nan_to_num(-9).long().tolist(), labels[row, :length].tolist())
        for x, labels, lengths in batches
        for row, length in enumerate(lengths)
    ]


def test_pieces_end_at_gaps_and_a_held_out_window_has_neither_features_nor_a_label():
    windows = numbered([0, 0, 1, -1, 1, 1, 0, 0, 1, 1], gaps=[1, 7], hidden=[4, 8, 9])
    batches = PieceBatches([windows], 4, 100)
    assert pieces(batches) == [([0, 1], [0, 0]), ([2, 3, -9], [1, -1, -1]), ([5, 6, 7], [1, 0, 0])]
    assert batches.n_labelled == 6


def test_each_epoch_has_the_same_pieces_in_another_order():
    batches, epochs = PieceBatches([numbered([0, 1] * 20)], 4, 4, seed=0), []
    for epoch in (0, 1, 0):
        batches.position = lambda epoch=epoch: (0, 1, epoch)
        epochs.append(pieces(batches))
    assert epochs[0] == epochs[2] != epochs[1]
    assert sorted(epochs[0]) == sorted(epochs[1])


def stretches(corpus, most=1000):
    return Stretches.of(corpus, most, 0, lambda rows: torch.from_numpy(np.array(rows)))


@pytest.mark.parametrize(("balance", "share"), [(0.0, 0.1), (0.5, 0.25), (1.0, 0.5)])
def test_the_balance_sets_how_often_a_rare_activity_is_drawn(balance, share):
    data = stretches([numbered([0] * 90 + [-1] * 50 + [1] * 10)])
    ((_, labels, _),) = RandomPieces(data, balance, (1, 8000, 1), 0)
    assert labels.min() == 0
    assert labels.double().mean() == pytest.approx(share, abs=0.02)


def test_a_random_piece_stays_within_its_stretch_and_hides_what_is_held_out():
    data = stretches([numbered([0] * 6 + [1] * 2, gaps=[5], hidden=[5])])
    batches = RandomPieces(data, 0.0, (2, 100, 4), 0)
    assert {(tuple(x), tuple(labels)) for x, labels in pieces(batches)} == {
        ((0, 1, 2, 3), (0, 0, 0, 0)),
        ((1, 2, 3, 4), (0, 0, 0, 0)),
        ((2, 3, 4, -9), (0, 0, 0, -1)),
        ((6, 7), (1, 1)),
    }
    first = pieces(batches)
    batches.position = lambda: (0, 1, 1)
    assert pieces(batches) != first


def test_a_large_corpus_loses_its_commonest_activity_first():
    labels = np.repeat([0, 1, 2], [50, 3, 20])
    assert np.bincount(labels[fair_sample(labels, 23, 0)]).tolist() == [10, 3, 10]
    corpus = [numbered([0] * 10) for _ in range(8)] + [numbered([0] * 9 + [1])] * 2
    data = stretches(corpus, most=40)
    assert data.counts.tolist() == [98, 2]
    assert np.bincount(data.labels).tolist() == [38, 2]


def test_a_sample_knows_each_windows_subject_and_place_in_its_bout():
    corpus = [numbered([0, 0, -1, 1, 1, 1, 1], hidden=[6]), numbered([1, 1], 10, subject="b")]
    examples, progress = sample_windows(corpus, 100, 0)
    assert examples.features[:, 0].tolist() == [0, 1, 3, 4, 5, 10, 11]
    assert examples.states.tolist() == [0, 0, 1, 1, 1, 1, 1]
    assert examples.groups.tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert progress.tolist() == [0, 0.5, 0, 0.25, 0.5, 0, 0.5]


def test_processes_take_the_pieces_in_turn_even_if_a_batch_has_fewer():
    batches, shares = PieceBatches([numbered([0, 1] * 32)], 4, 8, seed=0), []
    for rank in range(8):
        batches.position = lambda rank=rank: (rank, 8, 0)
        shares.append([rows for rows, labels in pieces(batches) if 0 in labels])  # not the fillers
    assert list(map(len, shares)) == [2] * 8
    assert sorted(row for share in shares for rows in share for row in rows) == list(range(64))
