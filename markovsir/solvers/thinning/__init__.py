"""Reaction networks that are run in steps: a distribution on a moving window, thinned by one draw after another."""
