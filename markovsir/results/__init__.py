"""What questions return: probability distributions, with their tables and plots."""
