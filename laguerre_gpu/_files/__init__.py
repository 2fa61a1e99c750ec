"""SEG-Y, SU, .npy and the Zarr store. Nothing here knows any mathematics."""
