"""Kernels that take a whole trace through shared memory, and the checks before they are used."""
