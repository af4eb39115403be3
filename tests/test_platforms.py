"""Other systems and bad days. Each test stands in for the platform with its documented rule."""

import io
import sys
from functools import partial
from unittest import mock

import pytest
import torch
from synthetic import wearer, write

from harhmm import InputError, Recognizer
from harhmm._jit.compile import kernel, source_digest
from harhmm._torch.devices import column_medians
from harhmm.cli import main
from harhmm.experiments import _cluster, _launch


def test_medians_in_deterministic_mode_are_torchs():
    values = torch.randn(9, 4, generator=torch.Generator().manual_seed(0))
    values[:3, 1], values[:, 2] = torch.nan, torch.nan
    with mock.patch("torch.are_deterministic_algorithms_enabled", return_value=True):
        found = column_medians(values)
    torch.testing.assert_close(found, values.nanmedian(0).values, equal_nan=True)


def test_a_name_outside_the_outputs_encoding_is_escaped(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    monkeypatch.chdir(tmp_path)
    main(["inspect", str(write(wearer(1, runs=1), "\u0141ukasz.csv"))])
    sys.stdout.flush()
    assert b"\\u0141ukasz.csv" in written.getvalue()


def test_on_windows_the_store_does_without_libuv(monkeypatch):
    def store(*arguments, use_libuv=True, real=_cluster.TCPStore, **options):
        if use_libuv:
            raise RuntimeError("this build of torch has no libuv")
        return real(*arguments, use_libuv=False, **options)

    monkeypatch.setattr(_cluster, "TCPStore", store)
    with mock.patch.object(sys, "platform", "win32"):
        server = _cluster._store_server.__wrapped__("127.0.0.1", 0)
        _cluster._store_client("127.0.0.1", server.port, "job").set("key", "value")
    assert server.get("harhmm/0/job/key") == b"value"


def test_a_gloo_that_cannot_start_gives_its_cause(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "nosuch0")
    port = _cluster._store_server("127.0.0.1", 0).port
    with pytest.raises(InputError, match=r"nosuch0.*GLOO_SOCKET_IFNAME"):
        _cluster._join(_launch.ProcessInfo(torch.device("cpu"), port=port), "alone")


@pytest.mark.parametrize(
    ("variables", "works"),
    [
        ("WORLD_SIZE=2 RANK=1 LOCAL_RANK=1", False),
        ("SLURM_NTASKS=2 SLURM_PROCID=1 SLURM_LOCALID=1 SLURM_STEP_ID=0", True),
    ],
)
def test_only_srun_gives_each_task_a_gpu_of_its_own(monkeypatch, variables, works):
    def one_gpu(trainer):
        if trainer["devices"] != 1:
            raise InputError("this machine has one GPU")
        return [torch.device("cuda", 0)]

    for pair in f"{variables} MASTER_PORT=1".split():
        monkeypatch.setenv(*pair.split("="))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(_launch, "devices_of", one_gpu)
    if works:
        assert _launch.locate({"accelerator": "gpu", "devices": 2}).rank == 1
    else:
        with pytest.raises(InputError, match="one GPU"):
            _launch.locate({"accelerator": "gpu", "devices": 2})


def test_a_kernel_runs_although_its_cache_is_full():
    def double(value):
        return 2 * value

    compiled = kernel(double)
    files = compiled._cache._cache_file
    with mock.patch.object(files, "_save_data", side_effect=OSError(28, "No space")) as saving:
        assert (compiled(21), saving.called) == (42, True)


def test_training_leaves_the_users_generators_alone(wearers):
    before = torch.get_rng_state()
    with mock.patch.object(torch.cuda, "manual_seed_all") as seeded:
        Recognizer.fit(wearers[:3], features="basic", network={"most_steps": 7}, mmie={"epochs": 1})
    assert (seeded.called, torch.get_rng_state().equal(before)) == (False, True)


def test_a_kernel_is_compiled_anew_if_any_module_that_it_imports_changes(tmp_path, monkeypatch):
    texts = {
        "a/kernel.py": "from harhmm.a import (\n    near,\n)",
        "a/near.py": "def f():\n    from harhmm.b.far import g",
        "b/far.py": "",
        "a/other.py": "",
    }
    for name, text in texts.items():
        (file := tmp_path / "harhmm" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    monkeypatch.setattr("harhmm._jit.compile._ROOT", tmp_path)
    digest = partial(source_digest.__wrapped__, tmp_path / "harhmm/a/kernel.py")
    for name in texts:
        before = digest()
        (tmp_path / "harhmm" / name).write_text(texts[name] + "\n# changed")
        assert (digest() != before) == (name != "a/other.py")
