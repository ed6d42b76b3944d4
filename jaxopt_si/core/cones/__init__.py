"""The cones that slacks live in, one a file, and their product."""

from jaxopt_si.core.cones.orthant import Orthant
from jaxopt_si.core.cones.product import ProductCone, RowMap
from jaxopt_si.core.cones.second_order import SecondOrder
from jaxopt_si.core.cones.zero import Zero

__all__ = ["Orthant", "ProductCone", "RowMap", "SecondOrder", "Zero"]
