"""Sparse systems: what is worked out once for a pattern, and the loops that run it."""
