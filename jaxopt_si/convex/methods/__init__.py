"""The algorithms, each written for one problem. Lean ones may fail; careful ones also find certificates."""
