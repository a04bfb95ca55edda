"""What may be claimed of the methods, and in which words."""
