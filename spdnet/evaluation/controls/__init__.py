"""Validity controls: what each runs, and what its result means."""
