"""The dispatcher, its sources of tasks and its workers."""
