"""Fitting networks and estimators behind one interface."""
