"""Readers for MPS, QPS, LP and CBF files."""

from jaxopt_si.formats.problem import Problem
from jaxopt_si.formats.reading import read

__all__ = ["Problem", "read"]
