"""Kernels compiled by g++ and launched on the host."""

import ctypes
import hashlib
import os
import subprocess
import sysconfig
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from cupy_backends.cuda.api import driver

from . import streams
from .hooks import replace
from .state import machine

_HERE = Path(__file__).parent
_CUDA = Path(sysconfig.get_path("purelib"), "nvidia", "cu13", "include")
_FLAGS = ["-std=c++20", "-O1", "-w", "-fpermissive", "-fno-strict-aliasing", "-fPIC"]
_FLAGS += ["-fno-gnu-unique", f"-I{_CUDA}", f"-I{_CUDA / 'cccl'}"]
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


def _get_function(module, name):
    source, options = _modules[module]
    barriers = str("__syncthreads" in source).lower()
    source += _ENTRY_POINTS.format(name=name, barriers=barriers)
    defines = [option for option in options if option.startswith("-D")]
    includes = [option for option in options if option.startswith("-I")]
    target = _prelude().with_name(hashlib.sha256(f"{source}{defines}".encode()).hexdigest()[:24])
    _build(target, source, *defines, *includes, "-shared", "-include", _prelude())
    library, sizes = ctypes.CDLL(str(target)), (ctypes.c_size_t * 64)()
    count = library.harness_sizes(sizes)
    handle = streams.new_handle()
    _functions[handle] = _Function(name, library, sizes[:count])
    return handle


def _launch(handle, *configuration):
    *shape, _shared_bytes, stream, pointers, _extra = configuration
    function = _functions[handle]
    valid = 0 < shape[0] < 2**31 and max(shape[1:3]) < 2**16
    assert valid and shape[3] * shape[4] * shape[5] <= 1024, f"{function.name}: invalid launch"
    machine.record(function.name, stream)
    addresses = (ctypes.c_void_p * len(function.sizes)).from_address(pointers)
    values = [  # a launch copies its arguments at once
        ctypes.create_string_buffer(ctypes.string_at(address, size), size)
        for address, size in zip(addresses, function.sizes, strict=True)
    ]

    def run():
        arguments = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        if function.library.harness_launch((ctypes.c_uint * 6)(*shape), arguments):
            machine.errors.append(f"{function.name}: some threads never reached a barrier")

    streams.enqueue(stream, run)


def install():
    replace(driver, "moduleLoadData", int)
    replace(driver, "moduleUnload", lambda module: None)
    replace(driver, "moduleGetFunction", _get_function)
    replace(driver, "launchKernel", _launch)
    from cupy.cuda import compiler, function

    def compile_module(source, options=(), *, name_expressions=None, **ignored):
        handle = streams.new_handle()
        _modules[handle] = source, options
        module = function.Module()
        module.load(str(handle).encode())
        module._set_mapping({name: name for name in name_expressions or ()})
        return module

    compiler._compile_module_with_cache = compile_module
