"""Finding a signal that is in the data twice, so that no model is tested on what it was trained on."""
