"""The statistical tests, one module for each kind of data, and the suite that runs them together."""
