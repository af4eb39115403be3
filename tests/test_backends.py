"""The back ends in the places where they run: other processes, other threads, other machines."""

import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numba
import pytest
import torch
from torch.testing import assert_close

from harhmm import HMM
from harhmm._jit import compile as jit
from harhmm._jit.compile import kernel
from harhmm._jit.threads import run_all
from harhmm.inference import forward_backward, log_likelihood, viterbi
from harhmm.inference._backends.cpu.problem import thread_count
from harhmm.inference._backends.run import triton_works

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is for Linux")


def arrays(batch=16, steps=300, states=12):
    generator = torch.Generator().manual_seed(0)
    return [
        torch.randn(shape, generator=generator)
        for shape in ((batch, steps, states), (states, states), (states,))
    ]


def test_a_small_fit_compiles_no_long_kernel_for_any_number_of_states(monkeypatch):
    def refuse(*_):
        raise AssertionError("the general path ran")

    monkeypatch.setattr("harhmm.inference._backends.run._solve", refuse)
    x = torch.randn(5000, 2, generator=torch.Generator().manual_seed(0))
    x += 3 * (torch.arange(5000) // 40 % 3)[:, None]
    for states in (3, 5):
        assert len(HMM(states).fit(x.numpy()).predict(x.numpy())) == 5000


def test_a_long_compilation_is_announced_once(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit._Announcer, "kernels", [])
    with numba.core.event.install_listener("numba:compile", jit._Announcer()):
        kernel(lambda value: value + 1)(1)
        assert not caplog.messages
        slow = jit.long_kernel(lambda value: value + 2)
        slow(1)
        said = len(caplog.messages)
        slow(1.0)
    assert "compiles kernels" in caplog.messages[0]
    assert len(caplog.messages) == said


@needs_triton
def test_auto_notices_a_triton_that_is_wrong(monkeypatch):
    from harhmm.inference._backends.triton import steps as triton_steps

    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    check = triton_works.__wrapped__
    assert check(device)
    forward = triton_steps.forward
    monkeypatch.setattr(triton_steps, "forward", lambda *arguments: forward(*arguments) + 1)
    with pytest.warns(UserWarning, match="using the torch back end"):
        assert not check(device)


def test_the_torch_back_end_does_not_wait_for_the_host_at_each_step():
    def waits(steps):
        with torch.profiler.profile() as profile:
            forward_backward(*arrays(2, steps, 70), transition_counts=True, backend="torch")
            viterbi(*arrays(2, steps, 70), backend="torch")
        return sum(
            event.count
            for event in profile.key_averages()
            if event.key in ("aten::item", "aten::nonzero")
        )

    assert waits(40) == waits(10)


class Scores(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        torch.set_num_threads(2)
        return forward_backward(*arrays()).log_likelihood


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_kernels_work_in_forked_workers_after_the_parent_used_them():
    expected = forward_backward(*arrays()).log_likelihood
    loader = torch.utils.data.DataLoader(
        Scores(), None, num_workers=1, timeout=120, multiprocessing_context="fork"
    )
    assert_close(list(loader), [expected] * 2)


def test_callers_on_several_threads_do_not_disturb_each_other():
    problems = [arrays(steps=200 + n) for n in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda problem: forward_backward(*problem).posteriors, problems))
    assert_close(results, [forward_backward(*problem).posteriors for problem in problems])


@pytest.mark.parametrize("threads", [1, 5])
def test_kernels_follow_torchs_threads(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert thread_count(10**6, 8) == threads


def test_a_failure_on_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_all(lambda share: 1 / share, [1, 2, 0, 3])


def test_work_within_work_stays_on_its_thread(monkeypatch):
    """In the plain pool, it would wait for workers that are themselves waiting."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr("harhmm._jit.threads._openmp_parallel", lambda _: None)
    moved = []

    def outer(_):
        home = threading.get_ident()
        run_all(
            lambda _: time.sleep(0.002) or moved.append(threading.get_ident() != home), range(9)
        )

    run_all(outer, range(3))
    assert moved == [False] * 27


def test_kernels_compile_where_nothing_can_be_cached(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])

    def double(value):
        return 2 * value

    assert kernel(double)(4) == 8


def test_two_processes_that_fill_one_cache_do_not_mix_their_code_up(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def made():
        def half(value):
            return value / 2

        return kernel(half)

    # Both read the empty index; the first writes its index last, and the second its code.
    first, second = (made()._cache._cache_file for _ in range(2))
    first.save("for integers", "integer code")
    index = first._load_index()
    monkeypatch.setattr(second, "_load_index", dict)
    second.save("for floats", "float code")
    first._save_index(index)
    assert first.load("for integers") == "integer code"
    assert made()(3) == (again := made())(3) == 1.5
    assert sum(again.stats.cache_hits.values()) == 1


@pytest.mark.parametrize("shape", [(1, 3000, 500), (1, 300_000, 15)])
@pytest.mark.parametrize("forbid", [False, True])
def test_memory_grows_with_time_by_states(shape, forbid):
    emissions, transition, initial = arrays(*shape)
    transition[0, 1] = -torch.inf if forbid else 0
    log_likelihood(emissions[:, :9], transition.requires_grad_(), initial)
    tracemalloc.start()
    log_likelihood(emissions.requires_grad_(), transition, initial).backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert emissions.nbytes <= peak < 4 * emissions.nbytes + 200 * transition.numel()
