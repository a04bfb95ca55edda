"""Sends plugins, and the files that they read, to the workers."""
