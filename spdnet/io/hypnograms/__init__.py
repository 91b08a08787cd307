"""Sleep scorings, in the formats that laboratories export."""
