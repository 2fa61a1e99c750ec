"""From whatever a user names to a file of traces that can be read in blocks."""
