"""Jobs that move blocks of traces between files and a plan.

1. `forward.py` or `inverse.py` checks a user's call, and makes a `Task`. For the inverse,
   `terms.py` opens the coefficients, and `outputs.py` lays out the files to write.
2. `running.py` runs the task. It asks `journal.py` which blocks an earlier run has done.
3. `runners.py` hands each other block to a thread or to a Dask worker.
4. `blocks.py` reads, transforms and writes that block.
"""
