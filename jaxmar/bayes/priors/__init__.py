"""Priors on the free numbers of each kind of model."""
