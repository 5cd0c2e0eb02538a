"""What questions return: laws, their tables and their plots."""
