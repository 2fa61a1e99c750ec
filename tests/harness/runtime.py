"""The CUDA runtime on host memory."""

import atexit
import ctypes

from cupy_backends.cuda.api import runtime

from . import streams
from .hooks import replace
from .state import DEFAULT_SHARED_BYTES, machine

_MEMORY = 8 << 30
_ATTRIBUTES = {
    runtime.cudaDevAttrMultiProcessorCount: 1,
    runtime.cudaDevAttrL2CacheSize: 4 << 20,
    runtime.cudaDevAttrMaxSharedMemoryPerBlock: DEFAULT_SHARED_BYTES,
    75: 8,  # the major and the minor number of the compute capability
    76: 0,
}

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.aligned_alloc.argtypes = [ctypes.c_size_t, ctypes.c_size_t]
_libc.free.argtypes = [ctypes.c_void_p]
_pinned = {}


def _allocate(size):
    pointer = _libc.aligned_alloc(256, size + -size % 256)
    ctypes.memset(pointer, 0xFF, size)  # NaN in either precision
    return pointer


def _allocate_pinned(size, flags):
    pointer = _allocate(size)
    _pinned[pointer] = size
    return pointer


def _free(pointer):
    streams.synchronize_all()
    _pinned.pop(pointer, None)
    _libc.free(pointer)


def _is_pinned(pointer):
    return any(start <= pointer < start + size for start, size in list(_pinned.items()))


def _copy_async(target, source, size, kind, stream):
    machine.record("copy", stream)
    if kind in (runtime.memcpyHostToDevice, runtime.memcpyDeviceToHost):
        machine.transfers.append((source if kind == runtime.memcpyHostToDevice else target, size))
    if kind == runtime.memcpyHostToDevice and not _is_pinned(source):
        source = ctypes.string_at(source, size)  # the driver stages pageable memory at once
    streams.enqueue(stream, lambda: ctypes.memmove(target, source, size))
    if kind == runtime.memcpyDeviceToHost and not _is_pinned(target):
        streams.synchronize(stream)


def _copy(target, source, size, kind):
    _copy_async(target, source, size, kind, streams.NULL_STREAM)
    streams.synchronize(streams.NULL_STREAM)


def _fill(pointer, value, size, stream=streams.NULL_STREAM):
    machine.record("memset", stream)
    streams.enqueue(stream, lambda: ctypes.memset(pointer, value, size))


def _attribute(attribute, device):
    if attribute == runtime.cudaDevAttrMaxSharedMemoryPerBlockOptin:
        return machine.shared_bytes
    return _ATTRIBUTES.get(attribute, 0)


def _memory():
    machine.memory_queries += 1
    return _MEMORY, _MEMORY


def _nothing(*arguments):
    return None


def install():
    functions = {
        "getDevice": streams.current_device,
        "setDevice": streams.set_device,
        "getDeviceCount": lambda: machine.n_devices,
        "getDeviceProperties": lambda device: {"name": b"host harness (no GPU)"},
        "deviceGetAttribute": _attribute,
        "deviceCanAccessPeer": lambda device, peer: 0,
        "deviceSynchronize": streams.synchronize_all,
        "driverGetVersion": lambda: 13000,
        "_ensure_context": _nothing,
        "malloc": _allocate,
        "hostAlloc": _allocate_pinned,
        "free": _free,
        "freeHost": _free,
        "memGetInfo": _memory,
        "pointerGetMemoryType": lambda pointer: int(_is_pinned(pointer)),
        "memcpy": _copy,
        "memcpyAsync": _copy_async,
        "memset": _fill,
        "memsetAsync": _fill,
        "streamCreate": streams.create,
        "streamCreateWithFlags": streams.create,
        "streamCreateWithPriority": streams.create,
        "streamDestroy": _nothing,
        "streamIsCapturing": lambda stream: 0,
        "streamSynchronize": streams.synchronize,
        "streamWaitEvent": streams.wait_for_event,
        "eventCreate": streams.new_handle,
        "eventCreateWithFlags": lambda flags: streams.new_handle(),
        "eventDestroy": streams.destroy_event,
        "eventElapsedTime": lambda start, stop: 1.0,  # there is no GPU time to measure
        "eventQuery": streams.query_event,
        "eventRecord": streams.record_event,
        "eventSynchronize": streams.synchronize_event,
    }
    for name, function in functions.items():
        replace(runtime, name, function)
    atexit.register(streams.synchronize_all)
