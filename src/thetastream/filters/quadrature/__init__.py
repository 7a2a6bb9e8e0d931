"""Filtering a scalar state by quadrature."""

from thetastream.filters.quadrature.grid import Grid

__all__ = ["Grid"]
