"""Replacing functions of CuPy's Cython modules, for callers in C as well as in Python."""

import ctypes
import traceback

from .state import machine

_C_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
    "float": ctypes.c_float,
}

_new_capsule = ctypes.pythonapi.PyCapsule_New
_new_capsule.restype = ctypes.py_object
_new_capsule.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p]


def replace(module, name, function):
    """Cython modules import each other's functions from capsules, named by their C signature."""
    signature = repr(module.__pyx_capi__[name]).split('"')[1]
    result, _, parameters = signature.removesuffix(")").partition("(")
    parameters = [] if parameters == "void" else parameters.split(", ")
    hidden = [i for i, parameter in enumerate(parameters) if "skip_dispatch" in parameter]
    n_visible = hidden[0] if hidden else len(parameters)
    result_type = _C_TYPES[result.strip()]
    fallback = None if result_type is ctypes.py_object else 0

    def guarded(*arguments):
        try:
            return function(*arguments[:n_visible])
        except BaseException:
            if machine is not None:  # it is gone while the interpreter shuts down
                machine.errors.append(traceback.format_exc())
            return fallback

    types = [_C_TYPES.get(parameter, ctypes.c_void_p) for parameter in parameters]
    callback, label = ctypes.PYFUNCTYPE(result_type, *types)(guarded), signature.encode()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((callback, label)))  # C holds them for good
    module.__pyx_capi__[name] = _new_capsule(ctypes.cast(callback, ctypes.c_void_p), label, None)
    setattr(module, name, function)
