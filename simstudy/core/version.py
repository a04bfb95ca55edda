"""The release, and the versions of what it stores."""

__version__ = "0.3.0"

STORE_FORMAT = 2
RESULTS_FORMAT = 2

# Part of every key of stored work. Raise it when a change to the streams, the evaluation of
# methods or the sums alters a stored number; a method or a model has a revision of its own.
ENGINE_REVISION = 1
