"""Jobs that move blocks of traces between files and a plan."""
