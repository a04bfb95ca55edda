"""Data, estimates, the catalogue, random streams and errors."""
