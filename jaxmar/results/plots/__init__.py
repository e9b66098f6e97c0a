"""Figures. Imported on first use, because matplotlib is slow to load."""
