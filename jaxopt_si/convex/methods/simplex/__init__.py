"""The simplex method for LPs: lean on a tableau, and careful on the inverse of a basis."""
