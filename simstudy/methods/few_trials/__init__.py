"""Methods that allow for the uncertainty in tau2, which matters most with few trials."""
