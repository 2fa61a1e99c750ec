"""Kernels compiled by g++ and launched on the host."""

import ctypes
import hashlib
import os
import re
import subprocess
import sysconfig
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from cupy_backends.cuda.api import driver

from . import streams
from .hooks import replace
from .state import DEFAULT_SHARED_BYTES, machine

_HERE = Path(__file__).parent
_CUDA = Path(sysconfig.get_path("purelib"), "nvidia", "cu13", "include")
_FLAGS = ["-std=c++20", "-O1", "-w", "-fpermissive", "-fno-strict-aliasing", "-fPIC"]
_FLAGS += ["-fno-gnu-unique", f"-I{_CUDA}", f"-I{_CUDA / 'cccl'}"]
_FAULTS = {1: "some threads never reached a barrier", 2: "it wrote past its shared memory"}
_ENTRY_POINTS = """
extern "C" int harness_launch(const unsigned* shape, void** arguments) {{
  return harness::launch({name}, {barriers}, shape, arguments);
}}
extern "C" int harness_sizes(size_t* sizes) {{ return harness::sizes({name}, sizes); }}
"""


@dataclass
class _Function:
    name: str
    library: ctypes.CDLL
    sizes: list
    shared_bytes: int = DEFAULT_SHARED_BYTES


_modules, _functions = {}, {}


def _build(target, source, *flags):
    """Compile into the cache, by a rename, since test processes share it."""
    if not target.exists():
        draft = target.with_suffix(f".{os.getpid()}.{streams.new_handle()}")
        text = draft.with_name(draft.name + ".cpp")
        text.write_text(source)
        command = ["g++", *_FLAGS, *flags, text, "-o", draft]
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr[-4000:]
        draft.replace(target)


@cache
def _prelude():
    """The precompiled prelude, in the cache folder that belongs to this version of it."""
    text = "".join((_HERE / name).read_text() for name in ("threads.h", "prelude.h"))
    text = text.replace('#include "threads.h"', "")
    text = "#include <cuda_runtime.h>\n#include <cuda_fp16.h>\n" + text
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    folder = Path(tempfile.gettempdir(), f"laguerre-harness-{os.getuid()}", digest)
    folder.mkdir(parents=True, exist_ok=True)
    _build(folder / "prelude.h.gch", text, "-x", "c++-header")
    return folder / "prelude.h"


class _Refusal(driver.CUDADriverError):
    """The driver's own error would ask the driver for its message."""

    def __init__(self, cause):
        RuntimeError.__init__(self, f"CUDA_ERROR_INVALID_VALUE: {cause}")
        self.status = 1


def for_the_host(source):
    """The one thing that no macro can do: `extern __shared__` becomes a pointer."""
    return re.sub(
        r"extern\s+__shared__\s+(?:__align__\(\w+\)\s+)?([\w<>: ]+?)\s+(\w+)\[\];",
        r"auto* \2 = static_cast<\1*>(harness::dynamic_shared);",
        source,
    )


def _library(source, *flags, key=()):
    target = _prelude().with_name(hashlib.sha256(f"{source}{key}".encode()).hexdigest()[:24])
    _build(target, source, *flags, "-shared")
    return ctypes.CDLL(str(target))


def _get_function(module, name):
    source, options = _modules[module]
    barriers = str("__syncthreads" in source).lower()
    source = for_the_host(source) + _ENTRY_POINTS.format(name=name, barriers=barriers)
    defines = [option for option in options if option.startswith("-D")]
    includes = [option for option in options if option.startswith("-I")]
    library = _library(source, *defines, *includes, "-include", _prelude(), key=defines)
    sizes = (ctypes.c_size_t * 64)()
    count = library.harness_sizes(sizes)
    handle = streams.new_handle()
    _functions[handle] = _Function(name, library, sizes[:count])
    return handle


def _set_attribute(handle, attribute, value):
    if attribute == driver.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES:
        if value > machine.shared_bytes:
            return _Refusal(f"the device has no {value} bytes of shared memory")
        _functions[handle].shared_bytes = value
    return None


def _get_attribute(attribute, handle):
    asks = attribute == driver.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
    return _functions[handle].shared_bytes if asks else 0


def _launch(handle, *configuration):
    *shape, shared_bytes, stream, pointers, _extra = configuration
    function = _functions[handle]
    valid = 0 < shape[0] < 2**31 and max(shape[1:3]) < 2**16
    assert valid and shape[3] * shape[4] * shape[5] <= 1024, f"{function.name}: invalid launch"
    if shared_bytes > min(function.shared_bytes, machine.shared_bytes):
        return _Refusal(f"{function.name} may not take {shared_bytes} bytes of shared memory")
    machine.record(function.name, stream)
    addresses = (ctypes.c_void_p * len(function.sizes)).from_address(pointers)
    values = [  # a launch copies its arguments at once
        ctypes.create_string_buffer(ctypes.string_at(address, size), size)
        for address, size in zip(addresses, function.sizes, strict=True)
    ]

    def run():
        arguments = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        sizes = (ctypes.c_uint * 7)(*shape, shared_bytes)
        if fault := function.library.harness_launch(sizes, arguments):
            machine.errors.append(f"{function.name}: {_FAULTS[fault]}")

    streams.enqueue(stream, run)
    return None


def install():
    replace(driver, "moduleLoadData", int)
    replace(driver, "moduleUnload", lambda module: None)
    replace(driver, "moduleGetFunction", _get_function)
    replace(driver, "launchKernel", _launch, _library)
    replace(driver, "funcSetAttribute", _set_attribute, _library)
    replace(driver, "funcGetAttribute", _get_attribute)
    from cupy.cuda import compiler, function

    def compile_module(source, options=(), *, name_expressions=None, **ignored):
        handle = streams.new_handle()
        _modules[handle] = source, options
        module = function.Module()
        module.load(str(handle).encode())
        module._set_mapping({name: name for name in name_expressions or ()})
        return module

    compiler._compile_module_with_cache = compile_module
