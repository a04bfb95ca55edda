"""Reads a data set as people save it."""
