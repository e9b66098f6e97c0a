"""What follows from a model's parameters alone."""
