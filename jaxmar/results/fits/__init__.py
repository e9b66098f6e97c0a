"""Fitted models on their dates."""
