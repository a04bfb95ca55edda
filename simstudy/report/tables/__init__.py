"""Tables, from their figures to their formats."""
