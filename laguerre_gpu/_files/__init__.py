"""Files of traces and stores of coefficients, on a disk or at a URL. There is no mathematics here.

- `places.py` turns a user's argument into a path (`local.py`), or a URL or open file (`remote/`).
- `sources/` opens such a place as a `TraceFile` of `traces.py`, whose format an `Envelope` of
  `layout.py` describes. `segy/` works that out for SEG-Y and SU. `ragged.py` and `transposed.py`
  are the files whose traces differ in length, or lie across the rows.
- `conversion.py` makes the envelope and the headers of an output from those of its source.
- `store/` reads and writes our stores, and `staging/` makes any output appear whole.
- `checksum.py` and `flushing.py` guard what is written against damage and power cuts.
"""
