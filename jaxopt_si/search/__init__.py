"""Branch and bound. Trees and their bookkeeping live in NumPy; relaxations and functions run compiled, in waves."""
