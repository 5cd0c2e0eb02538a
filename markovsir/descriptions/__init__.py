"""What a model is, shown as equations and as diagrams. SymPy and Matplotlib are imported only when they are used."""
