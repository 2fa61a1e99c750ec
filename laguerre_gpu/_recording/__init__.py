"""All that is known about traces apart from their values: their headers and their times.

`recording.py` has the `Recording` that holds them, with its bytes in a table of `tables.py`.
`fields.py`, `positions.py` and `gathers.py` read it for users, and `selection.py` indexes it.
`combining.py` has the rules for two recordings, and `pickles.py` what a pickle keeps of one.
"""

from .recording import Recording

__all__ = ["Recording"]
