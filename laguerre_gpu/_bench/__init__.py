"""Measurements of speed, memory and accuracy.

`bench` runs `suite.py` at each of `sizes.py`. That times plans, `operations.py` and `peers.py`, and
`report.py` shows the results. `selftest` runs `selfcheck.py`, and `machine.py` says what either ran
on.
"""
