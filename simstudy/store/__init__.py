"""The registry of finished work on disk."""
