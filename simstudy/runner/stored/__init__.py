"""What is stored, reused and dropped."""
