"""The public seismic files that the tests read: where they come from, and how to get them."""
