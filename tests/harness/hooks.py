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


# A ctypes callback cannot raise, so it returns its exception, and this C function raises it.
_RAISING = """
#include <stdint.h>
struct PyObject;
extern "C" {{
extern PyObject _Py_NoneStruct;
PyObject* PyObject_Type(PyObject*);
void PyErr_SetObject(PyObject*, PyObject*);
PyObject* (*callback)({parameters});
PyObject* raising({parameters}) {{
  PyObject* result = callback({names});
  if (result == &_Py_NoneStruct) return result;
  PyErr_SetObject(PyObject_Type(result), result);
  return nullptr;
}}
}}
"""


def _raising(callback, parameters, build):
    names = [f"p{i}" for i in range(len(parameters))]
    types = (parameter.removesuffix("__pyx_skip_dispatch") for parameter in parameters)
    declared = ", ".join(map(" ".join, zip(types, names, strict=True)))
    library = build(_RAISING.format(parameters=declared, names=", ".join(names)))
    ctypes.c_void_p.in_dll(library, "callback").value = ctypes.cast(callback, ctypes.c_void_p).value
    return library.raising


def replace(module, name, function, build=None):
    """Cython modules import each other's functions from capsules, named by their C signature.

    With `build`, which compiles a library, an exception that the function returns is raised.
    """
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
    entry = _raising(callback, parameters, build) if build else callback
    module.__pyx_capi__[name] = _new_capsule(ctypes.cast(entry, ctypes.c_void_p), label, None)
    setattr(module, name, function)
