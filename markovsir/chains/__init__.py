"""Markov chains: how they are declared, their structure, their states and their matrices."""
