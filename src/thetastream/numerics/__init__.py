"""Numerical building blocks that know nothing of models."""

# Imported for the compiled forms that they register.
from thetastream.backend import exponential  # noqa: F401
from thetastream.numerics import special  # noqa: F401
