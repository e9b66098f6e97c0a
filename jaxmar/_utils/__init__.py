"""Argument checks, eager wrappers and archives on disk. No mathematics."""
