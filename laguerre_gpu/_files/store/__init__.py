"""The Zarr store of coefficients."""

from .reader import StoreReader  # released pickles of a `Store` look for it here

__all__ = ["StoreReader"]
