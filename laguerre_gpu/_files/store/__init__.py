"""The Zarr store of coefficients: `writer.py` writes one, and `reader.py` reads one.

`format.py` has its names and attributes, `arrays.py` reads its chunks, `files.py` has its table of
source files, and `labels.py` its xarray labels.
"""

from .reader import StoreReader  # released pickles of a `Store` look for it here

__all__ = ["StoreReader"]
