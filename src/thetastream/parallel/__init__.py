"""Run independent tasks on local cores or on an executor."""
