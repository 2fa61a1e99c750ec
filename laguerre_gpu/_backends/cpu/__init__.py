"""The CPU back ends: the NumPy mirror and the compiled kernel."""
