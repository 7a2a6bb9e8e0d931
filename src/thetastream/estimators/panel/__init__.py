"""Estimate the shared and unit-specific parameters of a panel."""
