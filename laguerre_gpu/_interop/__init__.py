"""Adapters for other libraries' arrays. None imports its library before such an array arrives."""

from .._dispatch.arrays import ADAPTERS
from .dask_arrays import DaskAdapter
from .dlpack import DlpackAdapter
from .labelled import XarrayAdapter
from .tensors import TorchAdapter


def register() -> None:
    """Give `_dispatch` the adapters, in the order in which it asks them.

    DLPack comes last, since a tensor on a GPU speaks it too.
    """
    ADAPTERS[:] = [XarrayAdapter(), DaskAdapter(), TorchAdapter(), DlpackAdapter()]
