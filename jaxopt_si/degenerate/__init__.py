"""Only for stored data: pickles name classes by their modules in release 0.1."""
