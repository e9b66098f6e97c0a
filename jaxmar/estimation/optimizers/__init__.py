"""Local optimisers, and the global search that runs them."""
