"""SMC²: particles of the parameters, each with a filter of its own."""
