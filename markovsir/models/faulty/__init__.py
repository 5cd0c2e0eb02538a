"""The models that common bugs in a simulator produce. Validation tries them to diagnose a failure.

A function here returns None, or yields nothing, if its bug cannot occur in the given model.
"""
