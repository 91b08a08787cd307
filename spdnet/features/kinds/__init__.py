"""The kinds of input that a model can ask for."""
