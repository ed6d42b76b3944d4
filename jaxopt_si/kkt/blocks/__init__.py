"""A chain of dense blocks with an arrow, found in a sparse pattern: controllers, bands and splines."""
