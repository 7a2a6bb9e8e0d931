"""Tell whether a model is the one that a checkpoint was made with."""
