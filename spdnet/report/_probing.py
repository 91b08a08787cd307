"""What distinguishes the classes in some labelled recordings, and what a saved model looks at in them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED, Dataset, with_labels_from_cuts
from spdnet.datasets._screening import examine_signals
from spdnet.datasets.corpora._bids import Choice
from spdnet.features._bands import SLEEP_BANDS, Band, band_name, usable_bands
from spdnet.features._base import Features, Signal
from spdnet.features._dropouts import conditioned
from spdnet.features.kinds._covariances import CovarianceFeatures
from spdnet.geometry import mean
from spdnet.nn._attention import SPDAttention
from spdnet.training._examples import Examples, all_labels
from spdnet.training._inputs import Inputs
from spdnet.training._preprocessing import WithPreprocessing
from spdnet.training._torch_state import float32_default
from spdnet.training.loop._batches import Run, collate
from spdnet.training.loop._options import ignore_progress
from spdnet.training.prediction._trained_model import TrainedModel

# Fused convolutions are not called as modules, but the normalisation and pooling after them are.
_FEATURE_MAPS = (nn.Conv1d, nn.Conv2d, nn.BatchNorm1d, nn.BatchNorm2d, nn.GroupNorm, nn.AvgPool1d)

_RHYTHMS = ((0.0, 4.0), (4.0, 8.0), (8.0, 13.0), (13.0, 30.0), (30.0, np.inf))
_MAPS_PER_CLASS = 40
_CAM_STEPS = 100
_JOINS_APART = 10


_Change = Callable[[Signal], np.ndarray]


@contextmanager
def _watching(network: nn.Module, kinds: tuple[type, ...], hook: Callable[..., Any]) -> Iterator[None]:
    layers = [layer for layer in network.modules() if isinstance(layer, kinds)]
    handles = [layer.register_forward_hook(hook, with_kwargs=True) for layer in layers]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


@float32_default
def _logits_alone(network: WithPreprocessing, examples: Examples, position: int) -> Tensor:
    """Of one example without its neighbours, so that every map is that example's own."""
    alone = Examples(examples.features, examples.rows[[position]], examples.labels[[position]], "")
    batch, device = collate([alone], [Run(0, 0, 1)], network.context), next(network.parameters()).device
    return network.eval()(batch.inputs.to(device).requires_grad_().clone(), batch.present.to(device))[0, 0]


def attention_map(network: WithPreprocessing, examples: Examples, position: int) -> np.ndarray | None:
    """``(queries, keys)`` weights of the first attention layer, over its heads; ``None`` without one."""
    maps = []

    def keep(layer: nn.Module, arguments: tuple, options: dict, output: Any) -> None:
        wanted = {"return_maps": True} if isinstance(layer, SPDAttention) else {"need_weights": True}
        maps.append(layer.forward(*arguments, **options | wanted)[1][0])

    with _watching(network, (SPDAttention, nn.MultiheadAttention), keep):
        _logits_alone(network, examples, position)
    return maps[0].numpy(force=True) if maps else None


def grad_cam(network: WithPreprocessing, examples: Examples, position: int) -> np.ndarray | None:
    """Grad-CAM++ (Chattopadhay et al., 2018) of the true class, along the last convolution's time axis."""
    maps = []

    def keep(layer: nn.Module, arguments: tuple, options: dict, output: Tensor) -> Tensor:
        if output.ndim > 2 and output.shape[-1] > 1:
            maps.append(output)
        return output.clone()  # An in-place activation may follow.

    # cuDNN has no backward pass for a recurrent layer in evaluation mode.
    with _watching(network, _FEATURE_MAPS, keep), torch.backends.cudnn.flags(enabled=False):
        logits = _logits_alone(network, examples, position)
        if not maps:
            return None
        (gradient,) = torch.autograd.grad((logits - logits.mean())[examples.labels[position]], maps[-1])
    activation, gradient = maps[-1][0].detach().relu().flatten(1), gradient[0].flatten(1)
    divisor = 2 * gradient**2 + activation.sum(dim=1, keepdim=True) * gradient**3
    shares = torch.where(gradient > 0, gradient**2 / divisor, 0.0).nan_to_num()
    weights = (shares * gradient.relu()).sum(dim=1)
    return (weights @ activation).view(-1, maps[-1].shape[-1]).mean(dim=0).numpy(force=True)


@dataclass(frozen=True, eq=False)
class Explanation:
    classes: tuple[str, ...]
    """Those that occur."""
    channels: tuple[str, ...]
    bands: tuple[str, ...]
    extent: tuple[float, float]
    """The seconds from an onset that the model sees."""
    origin: str
    class_means: np.ndarray
    """``(classes, bands, channels, channels)``: affine-invariant means of the whitened covariances."""
    eigenvalues: np.ndarray
    """``(2, examples, bands, channels)``: before and after whitening."""
    band_importance: dict[str, float]
    channel_importance: dict[str, float]
    attention: np.ndarray | None
    """``(classes, queries, keys)``"""
    grad_cam: np.ndarray | None
    """``(classes, times)``, each peaking at 1."""


def explain_model(model: TrainedModel, data: Path, subjects: int) -> Explanation:
    if subjects < 1:
        raise InputError(f"--subjects is {subjects}. Give 1 or more.")
    dataset, features, band = (
        _load_labelled_dataset(model, data, subjects),
        model._predictor.recipe.features,
        model._description.band,
    )
    probe = _Probe(model, dataset)
    part = probe.examples(features)
    present = np.setdiff1d(all_labels(part), UNSCORED)

    covariances = CovarianceFeatures(
        bands=features.filter_bank or SLEEP_BANDS,
        span=features.span,
        scope="subject" if model._predictor.pipeline.by_subject else "record",
    )
    before, after = (probe.examples(covariances.model_copy(update={"recentre": on})) for on in (False, True))
    matrices = np.stack([np.concatenate([examples.read() for examples in each]) for each in (before, after)])
    means = [mean(torch.from_numpy(matrices[1, all_labels(after) == label])).numpy() for label in present]

    intact, nyquist = probe.confidence(part), dataset.sfreq / 2
    rhythms = [(low, min(high, nyquist)) for low, high in _RHYTHMS if low < nyquist]
    cams = _class_maps(model, part, present, grad_cam) if features.convolved else None
    name = model._predictor.recipe.name
    source = "simulated" if dataset.simulated else "real"
    if (share := model._description.choices.get("transformer")) is not None:
        name += f" with {share:.0%} of its Transformer"
    return Explanation(
        classes=tuple(dataset.classes[label] for label in present),
        channels=dataset.channels,
        bands=tuple(map(band_name, usable_bands(covariances.bands, dataset.sfreq, band)[0])),
        extent=features.extent(dataset.duration),
        origin=f"{name}, measured on {source} data (subjects: {len(dataset.subjects)})",
        class_means=np.stack(means),
        eigenvalues=np.linalg.eigvalsh(matrices),
        band_importance={
            band_name(each): intact - probe.without(_band_replacer(each, probe.donor)) for each in rhythms
        },
        channel_importance={
            name: intact - probe.without(_channel_replacer(index, probe.donor))
            for index, name in enumerate(dataset.channels)
        },
        attention=_class_maps(model, part, present, attention_map),
        grad_cam=None if cams is None else _own_span(cams, model),
    )


def _load_labelled_dataset(model: TrainedModel, data: Path, subjects: int) -> Dataset:
    task = model._predictor.task
    settings = model._predictor.settings.model_copy(
        update={"channels": model.channels, "sfreq": model.sfreq, "corpus": None}
    )
    try:
        dataset = task.load(data, settings)
    except InputError:
        # The people, sessions or runs of training need not be those of these data.
        changes: dict[str, object] = dict(Choice()) if isinstance(settings, Choice) else {}
        dataset = task.load(data, settings.for_other_subjects().model_copy(update=changes))
    if dataset.classes != model.classes:
        raise InputError(
            f"{data} has the classes {dataset.classes}, and the model {model.classes}. Give other data."
        )
    chosen = dataset.subjects[:subjects]
    if dataset.labels_belong_to_subjects():  # Some of each class, in turn.
        classes = list(dataset.subject_classes().values())
        turns = [classes[:place].count(label) for place, label in enumerate(classes)]
        chosen = [dataset.subjects[place] for place in np.argsort(turns, kind="stable")[:subjects]]
    dataset = replace(
        dataset, records=tuple(record for record in dataset.records if record.subject in chosen)
    )
    return with_labels_from_cuts(
        examine_signals(dataset, task, ignore_progress, False), model._description.cuts
    )


@dataclass(frozen=True)
class _Probe:
    """Runs the model on altered signals. Their features are never cached, as no one asks for them again."""

    model: TrainedModel
    dataset: Dataset

    def examples(self, features: Features, change: _Change | None = None) -> list[Examples]:
        trained = self.model._predictor.pipeline
        reference = trained.reference if features == trained.features else None
        if features.follows_labels:
            features = features.model_copy(update={"unscored": "context", "period": "labels"})
        return Inputs(self.dataset, features, trained.band).uncached(reference=reference, alter=change)

    def donor(self, signal: Signal) -> np.ndarray:
        """Samples like the signal's that say nothing of its labels. Whitening would undo a mere removal."""
        if self.dataset.labels_belong_to_subjects():  # One subject's, for everyone.
            other = conditioned(
                self.dataset.signal(self.dataset.records[0], self.dataset.records[0].load()), signal.passband
            )
            return other.data.take(np.arange(signal.data.shape[1]), axis=1, mode="wrap")
        return _shuffle_examples(signal, self.model._predictor.recipe.features.extent(signal.duration))

    def confidence(self, part: Sequence[Examples]) -> float:
        """The probability of the true class, averaged within and then over the classes."""
        labels, probabilities = all_labels(part), self.model._predictor.learner.predict_proba(part)
        return float(
            np.mean(
                [probabilities[labels == label, label].mean() for label in np.setdiff1d(labels, UNSCORED)]
            )
        )

    def without(self, change: _Change) -> float:
        return self.confidence(self.examples(self.model._predictor.recipe.features, change))


def _shuffle_examples(signal: Signal, extent: tuple[float, float]) -> np.ndarray:
    """The samples with the examples in a random order, as any fixed shift may keep or invert the classes."""
    onsets, length = signal.onsets, extent[1] - extent[0]
    hop = np.median(np.diff(onsets)) if len(onsets) > 1 else length
    # Examples that overlap move in groups, so that few of them contain a join.
    together = 1 if hop > 0.99 * length else round(_JOINS_APART * length / max(hop, 1 / signal.sfreq))
    shifts = np.rint((np.random.default_rng(0).permutation(onsets) - onsets) * signal.sfreq).astype(int)
    joins = (onsets[:-1] + onsets[1:] + sum(extent)) / 2 * signal.sfreq
    times = np.arange(signal.data.shape[1])
    groups = np.searchsorted(joins, times + 0.5) // together * together
    return signal.data.take(times + shifts[groups], axis=1, mode="wrap")


def _channel_replacer(channel: int, donor: _Change) -> _Change:
    def change(signal: Signal) -> np.ndarray:
        data = signal.data.copy()
        data[channel] = donor(signal)[channel]
        return data

    return change


def _band_replacer(band: Band, donor: _Change) -> _Change:
    def change(signal: Signal) -> np.ndarray:
        length = signal.data.shape[1]
        frequencies = fft.rfftfreq(length, 1 / signal.sfreq)
        inside = (frequencies >= band[0]) & (frequencies <= band[1])
        pairs = zip(signal.data, donor(signal), strict=True)
        return np.stack([own + fft.irfft(fft.rfft(other - own) * inside, length) for own, other in pairs])

    return change


def _class_maps(
    model: TrainedModel,
    part: Sequence[Examples],
    present: np.ndarray,
    compute: Callable[..., np.ndarray | None],
) -> np.ndarray | None:
    network = model._predictor.learner.first_network()
    if network is None:
        return None
    places = defaultdict(list)
    for examples in part:
        for position, label in enumerate(examples.labels):
            places[label].append((examples, position))
    means = []
    for label in present:
        step = -(-len(places[label]) // _MAPS_PER_CLASS)
        maps = [found for place in places[label][::step] if (found := compute(network, *place)) is not None]
        if not maps:
            return None
        means.append(np.mean(maps, axis=0))
    return np.stack(means)


def _own_span(cams: np.ndarray, model: TrainedModel) -> np.ndarray:
    """On one grid over the example. An image of spectrograms also spans the neighbours, which are cut off."""
    network = model._predictor.learner.first_network()
    before, after = (
        network.context if network and model._predictor.recipe.features.convolved == "context" else (0, 0)
    )
    wanted = (before + np.linspace(0, 1, _CAM_STEPS)) / (before + 1 + after)
    curves = np.stack([np.interp(wanted, (np.arange(len(cam)) + 0.5) / len(cam), cam) for cam in cams])
    return curves / curves.max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
