"""Tasks, and the sandbox in which a worker runs them."""
