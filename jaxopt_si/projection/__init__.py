"""Nearest points of cones, hulls and zonotopes."""
