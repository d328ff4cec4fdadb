"""A device that is no CPU, for machines without a GPU. It cannot be unloaded: import it in a child.

Its tensors wrap CPU tensors. As on a GPU they do not mix with those of the CPU, they have no
NumPy view, and each transfer to the host is a synchronisation, which is counted.
"""

from collections import Counter

import torch
from lightning.fabric.utilities.distributed import _init_dist_connection
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE, aten = torch.device("standin", 0), torch.ops.aten
COUNTS = Counter()
_TO_THE_HOST = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select}
# As with CUDA, these take indices or a source from the CPU.
_MAY_MIX = {aten.copy_, aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}


class Held(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        shape = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        held = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **shape
        )
        held.inner = inner
        return held

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __reduce_ex__(self, protocol):
        return self.inner.__reduce_ex__(protocol)

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        kwargs, packet = dict(kwargs or {}), operator.overloadpacket
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        if packet not in _MAY_MIX and any(t.ndim and not isinstance(t, Held) for t in tensors):
            raise RuntimeError(f"{operator} got tensors on two devices")
        target = kwargs.get("device")
        stays = target is None or target.type == DEVICE.type
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        leaves = packet is aten._to_copy and not stays
        leaves |= packet is aten.copy_ and not isinstance(args[0], Held)
        COUNTS.update(operations=1, synchronisations=int(leaves or packet in _TO_THE_HOST))
        given = {id(_inner(t)): t for t in tensors}

        def outer(value):
            if not (isinstance(value, torch.Tensor) and stays):
                return value
            return given[id(value)] if id(value) in given else Held(value)

        results = operator(*tree_map(_inner, args), **tree_map(_inner, kwargs))
        # A view of a tensor is an inference tensor only if that is.
        is_inference = args[0].is_inference() if operator.is_view else None
        if is_inference is None:
            return tree_map(outer, results)
        with torch.inference_mode(is_inference):
            return tree_map(outer, results)


def _inner(value):
    return value.inner if isinstance(value, Held) else value


def _factory(operator):
    def make(*args, **kwargs):
        return Held(operator(*args, **kwargs | {"device": torch.device("cpu")}))

    return make


def _copy_from(source, target, non_blocking=False):
    _inner(target).copy_(_inner(source))
    return target


_LIBRARY = torch.library.Library("aten", "IMPL")
_LIBRARY.impl("_copy_from", _copy_from, "PrivateUse1")
for _operator in (aten.empty.memory_format, aten.empty_strided.default, aten.eye.default):
    _LIBRARY.impl(_operator, _factory(_operator), "PrivateUse1")
for _operator in (aten.arange.default, aten.arange.start, aten.arange.start_step):
    _LIBRARY.impl(_operator, _factory(_operator), "PrivateUse1")


class StandIn(Accelerator):
    def setup_device(self, device):
        assert device == DEVICE

    def teardown(self):
        pass

    @staticmethod
    def parse_devices(devices):
        return int(devices)

    @staticmethod
    def get_parallel_devices(devices):
        return [DEVICE] * devices

    @staticmethod
    def auto_device_count():
        return 1

    @staticmethod
    def is_available():
        return True

    @staticmethod
    def name():
        return DEVICE.type


class OneRank(SingleDeviceStrategy):
    def __init__(self):
        super().__init__(DEVICE)


class Ranks(DDPStrategy):
    """Its collectives go through the CPU, and it has no wrapper to average gradients."""

    def configure_ddp(self):
        pass

    def setup_distributed(self):
        self.set_world_ranks()
        _init_dist_connection(self.cluster_environment, "gloo")

    def barrier(self, *args, **kwargs):
        self.all_gather(torch.zeros(1))

    def all_gather(self, tensor, *args, **kwargs):
        return super().all_gather(tensor.cpu(), *args, **kwargs).to(DEVICE)

    def reduce(self, tensor, *args, **kwargs):
        return super().reduce(tensor.cpu(), *args, **kwargs).to(DEVICE)
