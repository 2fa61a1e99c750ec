"""From a user's array to checked rows on a device, and back.

Everything that can be applied along an axis is an `Operation` of `base.py`: a plan's maps in
`directions.py`, and the others in `operations/`. A call passes through:

1. `arrays.located`, which finds the axis, and `arrays.apply_along`, which checks the array by
   `checks.py` and lays it out as rows. Another library's array first goes to its adapter in
   `_interop`, which calls back with the array inside. `directions.py` skips this step for a small
   NumPy array, and for rows that are checked already.
2. `wrappers.map_rows`, which asks the operation for its `Step`, and splits complex rows if need be.
3. The back end, which runs that step on each block of rows.

`engine.py` holds a plan's tables, `cache.py` keeps tables from one call to the next, and `units.py`
converts arguments that carry a unit.
"""
