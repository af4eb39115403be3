"""A device that computes on the CPU, but keeps CUDA's rules and counts the waits of the host.

A process can register it only once and for good, so `on_a_gpu.py` runs in one of its own.
"""

import sys
from collections import Counter
from contextlib import contextmanager

import torch
from torch._decomp import decompositions
from torch.overrides import TorchFunctionMode
from torch.utils import _python_dispatch as dispatching
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from harhmm._torch import devices

_setup_privateuseone_for_python_backend("fake")
DEVICE = torch.device("fake", 0)
WAITS = Counter()  # by the line of harhmm that caused them
LAUNCHES = Counter()  # by the name of the operation
OPERATIONS = Counter()  # the same, of those that launch a kernel
_FREE = ("empty", "detach", "alias", "_unsafe_view", "_local_scalar_dense", "lift_fresh")
_READS_VALUES = ("_local_scalar_dense", "nonzero", "unique", "equal", "bincount", "check_errors")
_COPIES = ("copy_", "_to_copy")


_NOT_ON_APPLE = ("eig", "cholesky", "svd", "pinv", "lstsq", "linalg_qr")


def is_apples():
    return devices.lacks_float64(DEVICE)


def become_apples():
    """From now on keep the rules of a Mac's GPU under torch 2.6, in place of CUDA's."""
    devices._WITHOUT_FLOAT64.add(DEVICE.type)


class Remote(torch.Tensor):
    """A tensor on the device; `values` is what the CPU holds for it."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and is_apples():
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        remote.host_values = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _perform(operation, args, kwargs or {})

    def __repr__(self):
        return f"Remote({self.host_values})"

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on a GPU has no NumPy view")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()


def _note_a_wait():
    frame = sys._getframe()
    while frame.f_back and not frame.f_globals["__name__"].startswith("harhmm"):
        frame = frame.f_back
    WAITS[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1


def _keep_the_rules(name, args, kwargs):
    """Only scalars, indices and copies may come from the host."""
    indexes = name.lstrip("_").removesuffix("_impl_").rstrip("_") in ("index", "index_put")
    operands = tree_leaves((args[0], args[2:]) if indexes else (args, kwargs))
    strays = [own for own in operands if type(own) is not Remote and getattr(own, "ndim", 0)]
    writes_to_host = name.endswith("_") and type(args[0]) is torch.Tensor
    if name not in _COPIES and (strays or writes_to_host):
        raise RuntimeError(f"{name} mixes tensors of the device and of the CPU")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} got a generator of the CPU")
    if "median" in name and len(args) > 1 and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} along an axis is not deterministic")
    if is_apples() and any(word in name for word in _NOT_ON_APPLE):
        raise NotImplementedError(f"{name} is not implemented for this device")
    if indexes and any(type(own) is Remote and own.dtype == torch.bool for own in args[1]):
        _note_a_wait()


def _perform(operation, args, kwargs):
    involved = any(type(own) is Remote for own in tree_leaves((args, kwargs)))
    destination = kwargs.get("device")
    result_is_remote = involved if destination is None else destination.type == DEVICE.type
    if not (involved or result_is_remote):
        return operation(*args, **kwargs)
    if operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
        with _Operations():
            return operation.decompose(*args, **kwargs)
    name = operation.overloadpacket.__name__
    if involved:
        _keep_the_rules(name, args, kwargs)
    downloads = not result_is_remote or (name == "copy_" and type(args[0]) is not Remote)
    # On CUDA an upload waits for the queued work too, unless it is asked not to block.
    uploads = name in _COPIES and result_is_remote and type(args[name == "copy_"]) is not Remote
    blocks = uploads and not (kwargs.get("non_blocking") or args[2:] == (True,))
    if downloads or blocks or any(word in name for word in _READS_VALUES):
        _note_a_wait()
    LAUNCHES[name] += 1
    OPERATIONS[name] += not (uploads or operation.is_view or any(word in name for word in _FREE))
    on_host = kwargs | ({} if destination is None else {"device": torch.device("cpu")})
    plain_args, plain_kwargs = _local((args, on_host))
    result = operation(*plain_args, **plain_kwargs)
    if name == "copy_" or not result_is_remote:
        return args[0] if name == "copy_" else result
    result = tree_map_only(torch.Tensor, Remote, result)
    if not involved:
        return result
    return dispatching.return_and_correct_aliasing(operation, args, kwargs, result)


def _local(tree):
    return tree_map_only(Remote, lambda own: own.host_values, tree)


class _Operations(dispatching.TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _perform(operation, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """Tensors from Python's values are made below the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.gru and type(args[0]) is Remote:  # torch has no CPU twin of its kernel
            return decompositions.gru_impl(*args, **kwargs)
        if function is torch.Tensor.new_tensor and type(args[0]) is Remote:
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and "fake" in str(kwargs.get("device")):
            made = (
                args[0]
                if torch.is_tensor(args[0])
                else function(args[0], dtype=kwargs.get("dtype"))
            )
            return made.to(DEVICE, kwargs.get("dtype"))
        return function(*args, **kwargs)


def _as_a_kernel(function):
    """Recursions run at the CPU's speed, and like Triton's want dense tensors on the device."""

    def launch(*args):
        if not any(type(t) is Remote for t in args):  # plain torch on the host, as a reference
            return function(*args)
        assert all(type(t) is Remote and t.is_contiguous() for t in args if torch.is_tensor(t))
        LAUNCHES["recursion"] += 1
        with dispatching._disable_current_modes(), torch._C.DisableTorchFunction():
            return tree_map_only(torch.Tensor, Remote, function(*_local(args)))

    return launch


def _refuse_backward(_):
    raise RuntimeError("cudnn RNN backward can only be called in training mode")


def _keep_cudnns_rule(module, _, result):
    is_recurrent = isinstance(module, torch.nn.RNNBase) and torch.backends.cudnn.enabled
    if is_recurrent and not module.training:
        outputs = (own for own in tree_leaves(result) if type(own) is Remote and own.requires_grad)
        for output in outputs:
            output.register_hook(_refuse_backward)


def _load_by_copying(*args, load=torch.nn.Module.load_state_dict, **kwargs):
    """Only moving to this device needs swapped parameters, and a recurrent layer's cannot be."""
    torch.__future__.set_swap_module_params_on_conversion(False)
    try:
        return load(*args, **kwargs)
    finally:
        torch.__future__.set_swap_module_params_on_conversion(True)


@contextmanager
def plugged_in():
    """`trainer=gpu` and `--device fake` find the device."""
    from lightning.pytorch.accelerators import CUDAAccelerator

    from harhmm.inference._backends import plain_torch as torch_steps
    from harhmm.training import _processes

    torch.__future__.set_swap_module_params_on_conversion(True)
    torch.nn.Module.load_state_dict = _load_by_copying
    torch.autograd.set_multithreading_enabled(False)
    answers = {"is_available": True, "parse_devices": [0], "get_parallel_devices": [DEVICE]}
    for name, answer in (answers | dict.fromkeys(("setup_device", "setup", "teardown"))).items():
        setattr(CUDAAccelerator, name, staticmethod(lambda *_, answer=answer: answer))
    for name in ("forward", "last", "backward", "viterbi"):
        setattr(torch_steps, name, _as_a_kernel(getattr(torch_steps, name)))
    assert _processes.devices_of({"accelerator": "gpu"}) == [DEVICE]
    torch_steps.MIN_SPLIT_STEPS = 2048  # as for Triton's kernels, for which they stand
    hook = torch.nn.modules.module.register_module_forward_hook(_keep_cudnns_rule)
    with hook, _Constructors(), _Operations():
        yield
