"""Lets `pickle` open the penalty results that release 0.1 wrote."""

from jaxopt_si.convex.degenerate.penalty import PenaltyResult

__all__ = ["PenaltyResult"]
