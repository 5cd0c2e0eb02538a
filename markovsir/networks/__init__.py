"""The states that a scheme can reach and the moves between them, in arrays that kernels can sweep."""
