"""What is done to a problem before any method sees it: the standard form, screening and scaling."""
