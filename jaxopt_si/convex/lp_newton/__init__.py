"""The LP-Newton method."""
