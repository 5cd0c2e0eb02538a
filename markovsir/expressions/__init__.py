"""Expressions for rates, quantities and conditions. Their text is parsed into a tree, and is never run."""
