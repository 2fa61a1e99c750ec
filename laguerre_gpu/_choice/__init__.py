"""Choosing from the data: its step, η, the number of terms and the method."""
