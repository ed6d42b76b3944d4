"""The cones that slacks live in, one a file, and their product."""

from jaxopt_si.cones.orthant import Orthant
from jaxopt_si.cones.product import ProductCone, RowMap
from jaxopt_si.cones.second_order import SecondOrder
from jaxopt_si.cones.zero import Zero

__all__ = ["Orthant", "ProductCone", "RowMap", "SecondOrder", "Zero"]
