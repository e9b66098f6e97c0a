"""Small matrices: products, factorisations, and their split at the unit circle."""
