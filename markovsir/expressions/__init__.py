"""Rate expressions. Their text is parsed into a tree, and is never run."""
