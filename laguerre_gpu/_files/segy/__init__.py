"""SEG-Y and SU: their layout, headers and samples."""
