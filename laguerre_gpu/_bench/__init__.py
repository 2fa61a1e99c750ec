"""Measurements of speed, memory and accuracy, behind `bench` and `selftest`."""
