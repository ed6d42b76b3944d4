"""LPs, QPs and cone programs: the algorithms, each written for one problem, and their derivatives."""
