"""Plugins in R. The Python files here start and talk to a process that runs the R files here."""
