"""Where channels, bands and windows lie among an example's tokens, and the views that this gives of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.fft import dct

from spdnet.features._bands import Band, band_name
from spdnet.geometry._transforms import triangle_size

EMPTY = -1
"""In a group of channels, a place that no channel fills."""
# The most channels in the matrix of a window, and in that of a whole trial. More are split into groups, so
# that the cost grows linearly with them. At 400, a trial's matrix is about as large as ten windows' tokens.
_MOST_CHANNELS, _MOST_CHANNELS_IN_TRIAL = 24, 400
_STRETCHES = ("first", "second", "third", "last")
_STRETCH_WEIGHT = 0.5  # Beside the whole example, which has 1.


def channel_groups(count: int, twins: Sequence[int] | None, most: int = _MOST_CHANNELS) -> np.ndarray:
    """``(groups, size)`` positions, some of which may be `EMPTY`. Left-right ``twins`` stay together."""
    if count <= most:
        return np.arange(count)[None]
    twins = range(count) if twins is None else twins
    pairs = [each for channel, twin in enumerate(twins) if channel < twin for each in (channel, twin)]
    order = pairs + [channel for channel, twin in enumerate(twins) if channel == twin]
    groups = math.ceil(count / most)
    size = 2 * math.ceil(count / groups / 2)
    return np.pad(order, (0, groups * size - count), constant_values=EMPTY).reshape(groups, size)


def whole_trial_groups(count: int, twins: Sequence[int] | None) -> list[np.ndarray]:
    """The channels of each matrix that spans the `channel_groups`. There is none if they are one group."""
    if count <= _MOST_CHANNELS:
        return []
    return list(channel_groups(count, twins, _MOST_CHANNELS_IN_TRIAL))


def whole_trial_places(groups: Sequence[np.ndarray], bands: int) -> np.ndarray:
    """``(groups, bands, entries)``: where the whole trial's matrices lie, counted from the tokens' end."""
    side = len(groups[0])
    return np.arange(len(groups) * bands * triangle_size(side)).reshape(len(groups), bands, -1)


def entry_places(side: int) -> np.ndarray:
    """``(side, side)``: where each entry of a matrix lies in its token."""
    rows, columns = np.triu_indices(side)
    places = np.empty((side, side), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def order_within(group: np.ndarray, order: Sequence[int], side: int) -> np.ndarray:
    """An ``order`` of all the channels, as one of the rows of a group's matrix."""
    own, channels = np.arange(side), group[group != EMPTY].tolist()
    own[: len(channels)] = [channels.index(order[channel]) for channel in channels]
    return own


def with_channel_order(tokens: np.ndarray, order: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The ``tokens`` of a ``group`` of channels, as they would be if all channels were in this ``order``."""
    side = math.isqrt(2 * tokens.shape[-1])
    new_rows = order_within(group, order.tolist(), side)
    rows, columns = np.triu_indices(side)
    return tokens[..., entry_places(side)[new_rows[rows], new_rows[columns]]]


def trial_tokens_with_channel_order(
    examples: np.ndarray, order: np.ndarray, wide_groups: Sequence[np.ndarray]
) -> np.ndarray:
    """`with_channel_order` for each group of channels, and for the whole trial's ``wide_groups``, if any."""
    groups = channel_groups(len(order), order.tolist())
    row_size = math.prod(examples.shape[2:])
    # The signal may have had no room for some bands, so their number is read off the size of an example.
    band_size = len(groups) * row_size + sum(triangle_size(len(group)) for group in wide_groups)
    bands = examples.shape[1] * row_size // band_size

    swapped = np.zeros(examples.shape, examples.dtype)
    for number, group in enumerate(groups):
        rows = slice(number * bands, (number + 1) * bands)
        swapped[:, rows] = with_channel_order(examples[:, rows], order, group)
    if wide_groups:
        places = len(groups) * bands * row_size + whole_trial_places(wide_groups, bands)
        flat, flat_swapped = examples.reshape(len(examples), -1), swapped.reshape(len(examples), -1)
        for group, own in zip(wide_groups, places, strict=True):
            flat_swapped[:, own] = with_channel_order(flat[:, own], order, group)
    return swapped


@dataclass(frozen=True, eq=False)
class TokenView:
    """A linear map of an example to ``(bands, times, entries)``, with names for the results."""

    name: str
    places: np.ndarray
    """``(bands, steps, n)`` positions in the flattened example."""
    times: np.ndarray
    """``(steps, times)``"""
    entries: np.ndarray | sparse.csr_array
    """``(n, entries)``. It is sparse for a matrix of all the channels, where n may be 80,000."""
    labels: Mapping[str, Any]
    """A respect in which the results differ -> their names in it, which broadcast to them."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.places), self.times.shape[1], self.entries.shape[1]

    def of(self, examples: np.ndarray) -> np.ndarray:
        """``(examples, bands * times * entries)``"""
        picked = examples.reshape(len(examples), -1).take(self.places, axis=1)
        mixed = (self.times.T.astype(np.float32) @ picked).reshape(-1, self.entries.shape[0])
        return (mixed @ self.entries.astype(np.float32)).reshape(len(examples), -1)

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        """Weights at the ``places`` that do what ``weights``, ``(results, classes)``, do."""
        by_entry = weights.T.reshape(-1, self.shape[-1]) @ self.entries.T
        by_step = self.times @ by_entry.reshape(weights.shape[1], *self.shape[:-1], -1)
        return np.moveaxis(by_step, 0, -1)

    def names(self, respect: str) -> np.ndarray:
        """For each of the flattened results."""
        return np.broadcast_to(self.labels[respect], self.shape).ravel()


@dataclass(frozen=True, eq=False)
class TokenLayout:
    """Of tokens ``(groups * bands, windows, d)``, whose matrices may have columns beyond the channels'.

    Trial tokens of many channels may have further rows, which hold the matrices of the whole trial.
    """

    shape: tuple[int, ...]
    bands: Sequence[Band | None]
    twins: Sequence[int]
    """Each channel's counterpart in the other hemisphere, or itself."""
    holds_lines_and_waveform: bool
    """Whether these are trial tokens. Only those split many channels into groups."""

    def views(self) -> dict[str, list[TokenView]]:
        """By name, with one for each group of channels."""
        count, views = len(self.twins), []
        groups = (
            channel_groups(count, self.twins) if self.holds_lines_and_waveform else np.arange(count)[None]
        )
        token_rows = len(groups) * len(self.bands)
        all_places = np.arange(math.prod(self.shape)).reshape(self.shape)
        for group, of_group in zip(groups, np.split(all_places[:token_rows], len(groups)), strict=True):
            places = of_group[..., entry_places(math.isqrt(2 * self.shape[-1]))]
            twins = order_within(group, self.twins, len(group))
            views.append(self._rhythms(places[..., : len(group), : len(group)], twins))
            views += self._columns(places[..., : len(group), len(group) :], twins)
        if self.shape[0] > token_rows:
            views += self._whole_trial(all_places[token_rows:].ravel())
        return {view.name: [each for each in views if each.name == view.name] for view in views}

    def _rhythms(self, places: np.ndarray, twins: np.ndarray) -> TokenView:
        rows, columns = np.triu_indices(len(twins))
        entries, sides = _matrix_basis(twins)
        times, stretches = _stretches(places.shape[1])
        labels = {"band": _band_names(self.bands), "time": np.array(stretches)[:, None], "symmetry": sides}
        return TokenView("rhythms", places[..., rows, columns], times, entries.toarray(), labels)

    def _whole_trial(self, places: np.ndarray) -> list[TokenView]:
        """Of the flattened ``places`` that follow the tokens."""
        groups = whole_trial_groups(len(self.twins), self.twins)
        is_filtered = np.array([band is not None for band in self.bands])
        views = []
        for group, own in zip(groups, places[whole_trial_places(groups, len(self.bands))], strict=True):
            entries, sides = _matrix_basis(order_within(group, self.twins, len(group)))
            for name, chosen in ("covariances", is_filtered), ("correlations", ~is_filtered):
                if chosen.any():
                    labels = {"band": _band_names(self.bands)[chosen], "symmetry": sides}
                    views.append(TokenView(name, own[chosen, None], np.ones((1, 1)), entries, labels))
        return views

    def _columns(self, places: np.ndarray, twins: np.ndarray) -> list[TokenView]:
        """Of ``(bands, windows, channels, columns)``."""
        _, windows, n, columns = places.shape
        basis, sides = _spatial_basis(twins, np.ones(n, bool))
        entries = basis.toarray()
        waves = [self.holds_lines_and_waveform and band is None for band in self.bands]
        views = []
        if columns and not all(waves):
            bands = [band for band, is_wave in zip(self.bands, waves, strict=True) if not is_wave]
            own = places[~np.array(waves)].swapaxes(2, 3).reshape(len(bands), -1, n)
            each = np.tile(np.eye(columns), (windows, 1)) / windows
            level = each.mean(axis=1, keepdims=True)
            views.append(
                TokenView("power", own, level, entries, {"band": _band_names(bands), "symmetry": sides})
            )
            if self.holds_lines_and_waveform and columns > 1:
                lines = np.array(
                    [[f"{hertz:.1f} Hz" for hertz in line_centres(band, columns)] for band in bands if band]
                )
                views.append(
                    TokenView(
                        "lines", own, each - level, entries, {"line": lines[..., None], "symmetry": sides}
                    )
                )
        if any(waves):
            steps = places[waves.index(True)].swapaxes(1, 2).reshape(1, -1, n)
            cosines = dct(np.eye(steps.shape[1]), norm="ortho")
            octaves = np.array([[str(order.bit_length())] for order in range(len(cosines))])
            views.append(
                TokenView("waveform", steps, cosines, entries, {"octave": octaves, "symmetry": sides})
            )
        return views


def line_centres(band: Band, count: int) -> np.ndarray:
    return band[0] + (np.arange(count) + 0.5) * (band[1] - band[0]) / count


def _band_names(bands: Sequence[Band | None]) -> np.ndarray:
    return np.array([*map(band_name, bands)])[:, None, None]


def _stretches(windows: int) -> tuple[np.ndarray, list[str]]:
    """The mean of all the windows, and of overlapping quarters of them."""
    whole, count = np.full((windows, 1), 1 / windows), len(_STRETCHES)
    if windows == 1:
        return whole, ["whole"]
    weights = (
        1 - np.abs(count * (np.arange(windows)[:, None] + 0.5) / windows - np.arange(count) - 0.5)
    ).clip(0)
    quarters = _STRETCH_WEIGHT * weights / weights.sum(axis=0)
    return np.hstack([whole, quarters]), ["whole", *(f"{name} quarter" for name in _STRETCHES)]


def _matrix_basis(twins: np.ndarray) -> tuple[sparse.csr_array, list[str]]:
    """The `_spatial_basis` of the upper triangle of a matrix, given its channels' ``twins``."""
    rows, columns = np.triu_indices(len(twins))
    return _spatial_basis(entry_places(len(twins))[twins[rows], twins[columns]], rows == columns)


def _spatial_basis(twins: np.ndarray, single: np.ndarray) -> tuple[sparse.csr_array, list[str]]:
    """The mean of the ``single`` channels' entries, then the sum and the difference of each pair of twins."""
    own = np.arange(len(twins))
    identity, kept, paired = sparse.eye_array(len(twins), format="csr"), own <= twins, own < twins
    sums, differences = (identity + identity[twins])[:, kept], (identity - identity[twins])[:, paired]
    basis = sparse.hstack([sparse.csr_array(single[:, None]), sums, differences], format="csr")
    lengths = np.sqrt(basis.power(2).sum(axis=0))
    names = ["bilateral"] * (1 + kept.sum()) + ["lateral"] * paired.sum()
    return basis @ sparse.diags_array(1 / lengths, format="csr"), names
