"""A simulator's paths, read against the model."""
