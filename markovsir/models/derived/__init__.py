"""Models that are made from another model."""
