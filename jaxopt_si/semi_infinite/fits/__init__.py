"""Remez's exchange, and filters."""
