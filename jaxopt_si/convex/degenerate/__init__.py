"""Remedies for cone programs that have no strictly feasible point."""
