"""Every choice of a convex call, made once."""
