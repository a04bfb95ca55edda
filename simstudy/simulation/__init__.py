"""A block's data, and the methods' estimates on it."""
