"""Whatever repeats a fit or tests one."""
