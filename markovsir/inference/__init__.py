"""Exact likelihoods, and fitting by them."""

__all__: list[str] = []
