"""Many processes and much data: everyone gets a share, and little stays in memory."""

import threading
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from test_batches import numbered

from harhmm import Recognizer
from harhmm.experiments import _cluster, _launch, compose, run
from harhmm.recipes import Recipe, Stage
from harhmm.recipes._passes import Passes
from harhmm.training import PieceBatches, ProcessGroup, Runner, Stretches

SOURCES = []


def test_each_of_eight_processes_gets_pieces_although_a_batch_has_four():
    batches, taken = PieceBatches([numbered([0, 1] * 160)], 10, 40, seed=0), []
    for rank in range(8):
        batches.position = lambda rank=rank: (rank, 8, 0)
        taken.append(sum(int((labels >= 0).sum()) for _, labels, _ in batches))
    assert taken == [40] * 8


def test_batches_for_an_accelerator_are_read_ahead_in_a_thread(monkeypatch):
    batches = PieceBatches([numbered([0, 1] * 20)], 4, 8, seed=0)
    expected, threads, read = [x for x, _, _ in batches], [], batches._read
    monkeypatch.setattr(
        batches, "_read", lambda *a: threads.append(threading.current_thread()) or read(*a)
    )
    batches.device = torch.device("meta")
    torch.testing.assert_close([x for x, _, _ in batches], expected)
    assert threading.main_thread() not in threads


@pytest.mark.parametrize(
    ("device", "trainer", "expected"),
    [("cpu", {}, 8 * 2048), ("meta", {}, 8 << 17), ("meta", {"limit_train_batches": 2}, 2048)],
)
def test_em_and_validation_take_larger_batches(device, trainer, expected, recognizer, monkeypatch):
    monkeypatch.setattr(ProcessGroup, "all_gather", lambda _, value: [value])
    runner = Runner(trainer, group=ProcessGroup(0, 8), device=torch.device(device))
    passes = Passes(Recipe(), 0, runner, None, {}, None, None)
    assert passes._summing_windows(recognizer.hmm, [numbered([0, 1])]) == expected


def test_the_network_draws_from_all_of_a_corpus_that_it_cannot_hold(wearers, monkeypatch):
    seen, of = [], Stretches.of
    monkeypatch.setattr("harhmm.training._random_pieces._STRETCH_WINDOWS", 12)
    monkeypatch.setattr(Stretches, "of", lambda *a: seen.append((data := of(*a)).rows) or data)
    options = {"features": {"bank": "basic", "copies": 0}, "validation": 0, "mmie": {"epochs": 0}}
    network = {"sample_windows": 100, "epochs": 2, "hidden": 4, "mmie_epochs": 0}
    Recognizer.fit(wearers, network=network | {"most_steps": 12}, **options)
    assert max(map(len, seen)) <= 110
    assert len(torch.cat(seen).unique(dim=0)) > 350  # of 460
    options["features"] |= {"overlap": 0.9}
    with pytest.warns(UserWarning, match=r"draws only \d+% .* model.network.most_steps"):
        Recognizer.fit(wearers, network=network | {"most_steps": 2}, **options)


class Looking(Stage):
    def trained_parameters(self, context):
        SOURCES.extend((w.source, np.array(w.features)) for w in context.training)
        return []


@pytest.mark.usefixtures("no_pictures")
def test_encoded_windows_stay_on_disk_until_training_ends(folder, tmp_path):
    encoder = "{_target_:harhmm.recipes.EncoderStage,steps:2,epochs:1}"
    stages = f"model.stages=[{encoder},{{_target_:{__name__}.Looking,name:look,epochs:1}}]"
    given = ["data=table", f"data.path={folder}", "model=hmm_conv", "protocol=all", stages]
    given += ["model.validation=0", "features=basic", "features.copies=1"]
    for cache in (True, False):
        run(compose([*given, f"cache={cache}", f"out={tmp_path / str(cache)}"]))
    assert len(SOURCES) == 20
    for (file, stored), (_, held) in zip(SOURCES[:10], SOURCES[10:], strict=True):
        assert isinstance(file, Path)
        assert not file.parent.exists()
        np.testing.assert_array_equal(stored, held)


def test_nccl_connects_at_once_and_gives_up_within_an_hour():
    info = _launch.ProcessInfo(torch.device("cuda", 1), rank=1, size=8, local_size=4)
    with (
        mock.patch.object(_cluster, "dist") as dist,
        mock.patch.object(_cluster, "_store_client"),
        mock.patch("torch.cuda.set_device"),
    ):
        _cluster._join(info, "0")
    assert dist.init_process_group.call_args.kwargs["timeout"] <= timedelta(hours=1)
    assert dist.new_group.call_args.kwargs["timeout"] > timedelta(days=1)
    dist.barrier.assert_called_once_with(device_ids=[1])
