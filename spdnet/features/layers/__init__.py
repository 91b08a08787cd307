"""The features as differentiable layers, for networks that start from the signal."""
