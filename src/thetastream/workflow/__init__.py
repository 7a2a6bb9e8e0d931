"""Whole tasks built from filters and estimators: fitting, studies, checkpoints and plots."""
