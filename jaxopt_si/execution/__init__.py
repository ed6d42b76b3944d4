"""Turns a function of one problem into a function of a family. Only this package knows about hardware."""
