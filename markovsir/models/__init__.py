"""The models that users make. Each checks its parameters and declares its chain; `base` has the questions."""
