"""The dual simplex method for LPs, and the dual active-set method for QPs."""
