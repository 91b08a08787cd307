"""Measuring a new subject for a whole model."""

from typing import Any

import torch
from torch import nn

from spdnet._errors import InputError
from spdnet.nn.state._statistics_layer import StatisticsLayer


@torch.no_grad()
def adapt(model: nn.Module, *inputs: Any, **keywords: Any) -> None:
    """Measure subjects for all the layers of a model that keep statistics by subject.

    Use it before you evaluate a trained model on a new subject. It takes no labels and changes no weights.
    It calls ``model(*inputs, **keywords)`` once, in evaluation mode, and then restores the mode. Each such
    layer replaces its statistics of the subjects in that call by those of what reaches it, so give all of a
    subject's examples together. In a model without such layers, the statistics of every ``SPDBatchNorm`` and
    ``EuclideanBatchNorm`` are replaced instead.

    Parameters
    ----------
    model
        A module that holds an ``SPDBatchNorm`` or a ``CovarianceTokens``, or one of spdnet's networks that
        starts from the signal or from ready-made matrices.
    *inputs
        The positional arguments of the model's ``forward``.
    **keywords
        Its keyword arguments.

    Returns
    -------
    None
        The model is changed in place.

    Raises
    ------
    InputError
        If the model has no statistics to adapt.

    Examples
    --------
    >>> import torch
    >>> from spdnet.geometry import mean, random_spd
    >>> from spdnet.nn import SPDBatchNorm, adapt
    >>> model = SPDBatchNorm(4, per_subject=True).eval()
    >>> X = 50 * random_spd(4, 32)
    >>> adapt(model, X, 7)  # all the matrices of subject 7
    >>> torch.allclose(mean(model(X, 7)), torch.eye(4), atol=1e-3)
    True
    """
    layers = [layer for layer in model.modules() if isinstance(layer, StatisticsLayer)]
    if not layers:
        raise InputError(
            f"This {type(model).__name__} has no statistics to adapt. Give a model with an SPDBatchNorm, or "
            "one of spdnet's networks that starts from the signal."
        )
    if any(layer._has_table for layer in layers):
        layers = [layer for layer in layers if layer._has_table]
    modes = {module: module.training for module in model.modules()}
    try:
        for layer in layers:
            layer._is_adapting = True
        model.eval()(*inputs, **keywords)
    finally:
        for layer in layers:
            layer._is_adapting = False
        for module, training in modes.items():
            module.training = training
