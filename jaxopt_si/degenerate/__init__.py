"""Cone programs, with the remedies for those that have no strictly feasible point."""
