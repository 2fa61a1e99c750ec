"""Adapters for other libraries' arrays. None imports its library before such an array arrives."""

from .._dispatch.arrays import ADAPTERS
from .dask_arrays import DaskAdapter
from .dlpack import DlpackAdapter
from .labelled import XarrayAdapter
from .tensors import TorchAdapter


def register() -> None:
    ADAPTERS[:] = [XarrayAdapter(), DaskAdapter(), TorchAdapter(), DlpackAdapter()]
