"""The rounds of cutting planes."""
