"""The shell that every online filter and estimator shares."""
