"""Convex semi-infinite programs, minimax fits and filters, by cutting planes and Remez's exchange."""
