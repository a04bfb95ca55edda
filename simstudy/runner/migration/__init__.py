"""Adopts work in format 1, which knew code by hashes of bytecode."""
