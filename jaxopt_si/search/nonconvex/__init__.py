"""Concave, reverse-convex and difference-of-convex problems."""
