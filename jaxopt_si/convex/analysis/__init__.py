"""What is done to a problem before any method sees it: its pattern, standard form, scaling and ordering."""
