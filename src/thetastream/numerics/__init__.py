"""Numerical building blocks that know nothing of models."""

# Imported for the compiled forms that they register.
from thetastream.numerics import exponential, special  # noqa: F401
