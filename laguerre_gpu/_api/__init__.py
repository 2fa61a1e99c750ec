"""What users call: each function checks its arguments, and hands them down."""
