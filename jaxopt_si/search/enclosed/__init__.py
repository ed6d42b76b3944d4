"""Global minimisation of any JAX function: branch and bound on boxes, with bounds from `enclosures`."""
