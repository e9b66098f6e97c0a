"""Bootstraps, diagnostics and tests of a fit."""
