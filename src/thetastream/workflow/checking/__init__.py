"""Tell a model's author what is wrong before a long run."""
