"""The CUDA back end. Its modules import CuPy, so they load only when a GPU is asked for."""
