"""Float64 tables, built on the host."""
