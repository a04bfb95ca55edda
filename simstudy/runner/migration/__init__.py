"""Adopts the work that release 0.1.0 stored, which it knew by hashes of bytecode."""
