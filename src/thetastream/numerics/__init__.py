"""Numerical building blocks that know nothing of models."""

# Imported for the compiled forms that it registers.
from thetastream.numerics import special  # noqa: F401
