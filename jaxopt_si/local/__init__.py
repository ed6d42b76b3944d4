"""Local optima of smooth nonlinear programs and optimal control problems."""
