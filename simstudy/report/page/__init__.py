"""A study's report: what it holds, and how it is written."""
