"""Launches of our kernels with all that it takes to repeat them, and NVRTC without a driver."""

import ctypes
import re
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np


@dataclass
class Launch:
    name: str
    instance: str
    source: str  # with its constants
    blocks: int
    block: int
    shared: int
    before: list  # numbers, and flat arrays on the host
    after: list


def _copied(argument):
    """Of rows that lie apart, all the memory from the first to the last."""
    import cupy

    array = getattr(argument, "rows", argument)
    if not isinstance(array, cupy.ndarray):
        return array
    last = sum((n - 1) * step for n, step in zip(array.shape, array.strides, strict=True))
    count = last // array.itemsize + 1 if array.size else 0
    return cupy.ndarray(count, array.dtype, array.data).get() if count else np.empty(0, array.dtype)


@contextmanager
def recording():
    from laguerre_gpu._backends.cuda import backend, launch
    from laguerre_gpu._backends.cuda.fused import convolution, even, uneven

    launches = []

    def record(name, threads, *arguments, block=launch.BLOCK, shared=0, constants=""):
        before = list(map(_copied, arguments))
        launch.launch(name, threads, *arguments, block=block, shared=shared, constants=constants)
        own = launch.instance(name, before[0].real.dtype), constants + launch.kernels()[name].source
        shape = -(-threads // block), block, shared
        launches.append(Launch(name, *own, *shape, before, list(map(_copied, arguments))))

    with ExitStack() as patches:
        for module in (backend, convolution, even, uneven):
            patches.enter_context(mock.patch.object(module, "launch", record))
        yield launches


def nvrtc(source, instances, target, library=None):
    """The PTX, the entries' names and the log. A target of sm_N also runs the assembler."""
    from laguerre_gpu._backends.cuda.launch import OPTIONS

    if library is None:
        from cuda.pathfinder import load_nvidia_dynamic_lib

        library = ctypes.CDLL(load_nvidia_dynamic_lib("nvrtc").abs_path)
    program, size, name = ctypes.c_void_p(), ctypes.c_size_t(), ctypes.c_char_p()
    library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    for instance in instances:
        library.nvrtcAddNameExpression(program, instance.encode())
    options = [option.encode() for option in (*OPTIONS, "-ftz=true", f"-arch={target}")]
    options += [b"--ptxas-options=-v"] * target.startswith("sm")
    failed = library.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * 5)(*options))

    def fetched(what):
        getattr(library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        getattr(library, f"nvrtcGet{what}")(
            program, text := ctypes.create_string_buffer(size.value)
        )
        return text.value

    def lowered(instance):
        library.nvrtcGetLoweredName(program, instance.encode(), ctypes.byref(name))
        return name.value.decode()

    log = fetched("ProgramLog").decode()
    assert not failed, re.sub(r".*declared but never.*\n", "", log)
    result = fetched("PTX"), list(map(lowered, instances)), log
    library.nvrtcDestroyProgram(ctypes.byref(program))
    return result
