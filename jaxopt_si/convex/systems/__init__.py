"""The KKT matrix behind one interface: multiply, factor, solve. Each kind of storage is one file."""
