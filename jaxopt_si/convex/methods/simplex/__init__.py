"""The simplex method for LPs: one tableau, which the careful method also refines against the data."""
