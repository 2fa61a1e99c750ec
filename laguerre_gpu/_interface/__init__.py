"""The public functions and classes: they check arguments, choose, and hold the tables."""
