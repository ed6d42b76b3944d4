"""Linear semi-infinite programs, by cutting planes."""
