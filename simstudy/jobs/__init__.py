"""Job identity, the execution of a block, and the registry of finished work."""
