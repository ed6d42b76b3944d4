"""The cones that slacks live in, one a file, and their product."""

from jaxopt_si.cones.orthant import Orthant
from jaxopt_si.cones.product import ProductCone, ProductScaling, RowMap
from jaxopt_si.cones.zero import Zero

__all__ = ["Orthant", "ProductCone", "ProductScaling", "RowMap", "Zero"]
