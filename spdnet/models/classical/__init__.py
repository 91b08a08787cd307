"""Classifiers in scikit-learn's style."""
