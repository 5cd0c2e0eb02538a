"""Contact graphs, and the reaction network of a model with one person on each node."""
