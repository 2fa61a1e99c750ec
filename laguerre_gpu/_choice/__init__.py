"""Choosing η, the number of terms and the method."""
