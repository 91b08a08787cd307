"""SPDTransNet and its kin."""
