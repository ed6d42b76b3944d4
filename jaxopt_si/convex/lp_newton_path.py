"""Lets `pickle` open the paths that release 0.1 wrote."""

from jaxopt_si.convex.lp_newton.path import Path

__all__ = ["Path"]
