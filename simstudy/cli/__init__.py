"""The command: parse arguments, call, print."""
