"""The likelihood of data that do not tell the state, and the distribution of the state given them."""
