"""Fast methods that only propose: they have no certificates and may fail. `verification` decides what stands."""
