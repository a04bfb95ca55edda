"""The release, and the versions of what it stores."""

__version__ = "0.1.0"

STORE_FORMAT = 2
RESULTS_FORMAT = 2

# Part of every key in the registry. Raise it when a change to the streams, the evaluation of
# methods or the sums alters a stored number; methods and models are hashed by their own code.
ENGINE_REVISION = 1
