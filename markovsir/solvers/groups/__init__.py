"""Many small groups, such as the nodes of a graph. Their states form no long rows."""
