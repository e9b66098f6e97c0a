"""Argument checks, eager wrappers, archives and the program cache. No mathematics."""

import time

IMPORTED_AT = time.time()
"""A source file that has changed since then may differ from the code that is running."""
