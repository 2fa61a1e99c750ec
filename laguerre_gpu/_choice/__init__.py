"""Choosing from the data: its step, η, the number of terms and the method.

`parameters.py` checks a user's settings and fills in the defaults, with the method that `cost.py`
expects to be quickest. With a tolerance, `tolerance.py` then searches for the fewest terms, by the
trials of `candidates.py` and the round trips of `accuracy.py`.

`callables.py` expands a formula in place of samples, and `weeks.py` a Laplace transform.
"""
