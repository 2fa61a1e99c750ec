"""Arithmetic of a series with a second array, which may be of another kind or have a gradient."""
