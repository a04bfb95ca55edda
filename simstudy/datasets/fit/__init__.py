"""Applies the methods to a data set, and shows their answers."""
