"""Multiplies by, factors and solves KKT systems, in each storage. It knows no method of optimisation."""
