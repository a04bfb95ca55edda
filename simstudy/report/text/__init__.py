"""The paragraph for a methods section, and its citations."""
