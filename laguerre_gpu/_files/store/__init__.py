"""The Zarr store of coefficients."""
