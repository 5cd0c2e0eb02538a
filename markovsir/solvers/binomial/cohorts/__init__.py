"""The kernels for a fixed infectious period of several steps, as in Tuckwell and Williams's model."""
