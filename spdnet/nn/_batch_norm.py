"""The batch norm layer: its options, and which statistics normalise each matrix."""

import warnings
from numbers import Real
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn

from spdnet._errors import InputError, unknown_name
from spdnet.geometry import unvectorize
from spdnet.geometry._checks import negative_slack
from spdnet.geometry._covariance import mean_eigenvalue
from spdnet.geometry._dispatch import like_first
from spdnet.geometry._transforms import triangle_size
from spdnet.geometry.solvers._weighted_sets import on_device
from spdnet.geometry.torch_support._operators import opaque
from spdnet.nn._checks import (
    as_members,
    band_shape,
    batched_like,
    can_update_buffers,
    check_counts,
    check_switches,
    has_values,
    shaped_matrices,
)
from spdnet.nn.normalisation._affine_invariant import AffineInvariantNormalisation
from spdnet.nn.normalisation._base import Normalisation, Statistics
from spdnet.nn.normalisation._deformation import Deformation
from spdnet.nn.normalisation._flat import LogCholeskyNormalisation, LogEuclideanNormalisation
from spdnet.nn.normalisation._tangent import TangentNormalisation
from spdnet.nn.normalisation._wasserstein import WassersteinNormalisation
from spdnet.nn.state._batch_weight import OTHER_UNIT
from spdnet.nn.state._precision import at_least_single
from spdnet.nn.state._statistics_layer import StatisticsLayer
from spdnet.nn.state._subjects import as_subjects

Reference = Literal["riemann", "arithmetic"]

_OTHER_METRICS: dict[str, type[TangentNormalisation]] = {
    "logeuclid": LogEuclideanNormalisation,
    "logchol": LogCholeskyNormalisation,
    "wasserstein": WassersteinNormalisation,
}
_METRICS: dict[str, type[Normalisation]] = {"riemann": AffineInvariantNormalisation, **_OTHER_METRICS}


class _Sets(NamedTuple):
    """The subjects of a batch. Each subject's matrices are a set, which is normalised by itself."""

    rows: Tensor
    """The row of each subject in the table."""
    places: list[list[int]]
    """The places of each subject's matrices in the batch."""


class SPDBatchNorm(StatisticsLayer):
    r"""Batch normalisation of SPD matrices, which gives them a learned mean and a learned dispersion.

    As ordinary batch norm subtracts a mean and divides by a spread, this layer moves the mean $G$ of a batch
    to a learned mean $B$, and scales the distances from it. It removes the unit of the matrices and, with
    ``per_subject``, much of what differs between people. Under the default, affine-invariant metric,

    $$
    Y = B^{1/2} (G^{-1/2} X G^{-1/2})^{s / \sqrt{v}} B^{1/2}.
    $$

    $G$ is the metric's mean over all batch dimensions, and $v$ the mean squared distance to it. The outputs
    of a training batch have the mean $B$, and the root-mean-square distance $s$ from it. Both are learned as
    logarithms, so no optimiser can leave the manifold. A variance under 1e-6 is not divided by, and an
    outlier that the scaling would put further than 40 from $B$ (20 under ``"logchol"``) is put at that
    distance. The notes below give the formulas of the other metrics.

    Evaluation uses running statistics. So does training on a single matrix, or on a subject's only matrix in
    a batch. Under ``torch.func`` transforms, which forbid side effects, they are not updated. The
    usual loop that calls ``eval()`` on each of torch's batch norms freezes these statistics too.

    A shape probe (made-up input that a tool sends through a model to learn its shapes) does not spoil them if
    it comes before training and under ``torch.no_grad``. Otherwise, a batch with over 30,000 times, or under
    a 30,000th of, the running power is taken for one and left out. If it comes among the first 8 batches, or
    several come in a row, it restarts the statistics instead.

    Parameters
    ----------
    n
        The side of the matrices.
    n_bands
        If given, the input is ``(..., n_bands, n, n)``, and each band has its own statistics and weights.
    metric
        ``"riemann"``, which is the affine-invariant metric, ``"logeuclid"``, ``"logchol"`` or
        ``"wasserstein"``.
    dispersion
        Whether the dispersion is normalised too. If it is not, 1 takes the place of $s / \sqrt{v}$.
    per_subject
        Whether each subject has their own $G$ and $v$, while $B$ and $s$ are shared. The layer is then called
        as ``layer(X, subjects)``. Each subject needs many matrices, because a subject's only matrix is also
        their mean, and comes out as $B$.
    reference
        Only for ``metric="riemann"``. By default, $G$ is the affine-invariant mean. With ``"arithmetic"``, it
        is the arithmetic mean of the matrices at equal trace, and the logarithms of the whitened matrices
        lose their mean before they are scaled. That needs no iteration, and has a second derivative in
        training. The outputs still have exactly the mean $B$ and the dispersion $s$, but the centring keeps
        distances only approximately.
    power
        Only for ``"logchol"`` and ``"wasserstein"``: the papers' $\theta$, above 0 and at most 1. The metric
        then measures the distance between the matrices $X^\theta$, divided by $\theta$. A power under 1 gives
        the small eigenvalues more weight.
    learn_metric
        Only for ``"wasserstein"``. If true, the metric measures the distance between the matrices
        $M^{-1/2} X^\theta M^{-1/2}$, for a learned SPD matrix $M$ that starts at the identity. This is the
        generalised Bures-Wasserstein metric of GBWBN.
    momentum
        From 0, for a plain average, to 1. The k-th batch enters the running statistics with the weight
        ``max(momentum, 1 / k)``, so the first sets them and they owe nothing to their initial values.
    device, dtype
        Where the weights are made, and in which precision. The statistics have at least single precision.

    Returns
    -------
    Tensor
        A call maps SPD matrices ``(..., n, n)`` to the same shape.

    Attributes
    ----------
    bias
        The learned token of $B$, which is ``expm(unvectorize(bias))``.
    log_scale
        The learned logarithm of $s$, or ``None`` without ``dispersion``.
    log_metric
        With ``learn_metric``, the learned token of $M$.
    running_mean, running_variance
        The running $G$ and $v$. With ``per_subject``, they have a row for each subject. With a ``power``, $v$
        is not yet divided by its square.
    running_offset
        The running mean of the whitened logarithms, for ``reference="arithmetic"``.
    running_log, running_log_cholesky, running_cholesky
        The running $G$ in the form that the layer computes with, under ``"logeuclid"``, ``"logchol"`` and
        ``"wasserstein"`` in turn. A layer has only that of its metric, so it refuses the ``state_dict`` of
        another metric.
    subjects
        With ``per_subject``, the subject of each row.

    Warns
    -----
    UserWarning
        If evaluation meets a subject that it has no statistics of. It then centres them on their matrices in
        the batch, or a lone matrix on the mean of the known subjects. Call ``adapt`` first.

    Notes
    -----
    The metrics ``"logeuclid"`` and ``"logchol"`` give LieBN (Chen et al., 2024). Let $\phi(X)$ be the matrix
    logarithm for the first, and the Cholesky factor with the logarithm of its diagonal for the second. Then

    $$
    \phi(Y) = \phi(B) + \frac{s}{\sqrt{v}} (\phi(X) - \phi(G)).
    $$

    The metric ``"wasserstein"`` gives the layer of Wang et al. (2025). With its logarithmic and exponential
    maps, and its parallel transport $\Gamma$,

    $$
    Y = \mathrm{Exp}_B \left( \frac{s}{\sqrt{v}} \Gamma_{I \to B} \Gamma_{G \to I} \mathrm{Log}_G X \right).
    $$

    The layer differs from these papers in two ways.

    - Log-Cholesky and Bures-Wasserstein distances depend on the unit. In square volts, the first would ignore
      the covariances between channels, and the second would find all the matrices equal. So under these two
      metrics, $X$ and $G$ are first divided by the mean eigenvalue of $G$.
    - The Bures-Wasserstein $\mathrm{Exp}_B$ gives $T B T$ for a symmetric $T$, and a long step takes an
      eigenvalue of $T$ through zero. Eigenvalues of $T$ under $0.01^\theta$ are raised to that floor, so the
      outputs stay definite. If that happens in a batch, its mean and dispersion are only near $B$ and $s$.

    The code that Wang et al. published takes the same steps, with rougher statistics. It takes one step
    towards $G$, measures $v$ from the identity instead of from $G$, and passes no gradient through either. So
    its outputs differ from this layer's.

    spd_learn's batch norms give the same outputs in training, once their mean has converged and apart from
    the unit above. They add an ``eps`` to $v$, and their running statistics start from the identity and leave
    out the variance between batches. Its ``SPDBatchNormLie`` with ``metric="AIM"`` whitens by a Cholesky
    factor unless it is given ``congruence="eig"``.

    References
    ----------
    Brooks, Schwander, Barbaresco, Schneider and Cord, "Riemannian batch normalization for SPD neural
    networks", NeurIPS, 2019.

    Kobler, Hirayama, Zhao and Kawanabe, "SPD domain-specific batch normalization to crack interpretable
    unsupervised domain adaptation in EEG", NeurIPS, 2022.

    Chen, Song, Liu and Sebe, "A Lie group approach to Riemannian batch normalization", ICLR, 2024.

    Wang, Jin, Chen, Luo and Wu, "Learning to normalize on the SPD manifold under Bures-Wasserstein geometry",
    CVPR, 2025.

    Examples
    --------
    >>> import torch
    >>> from spdnet.geometry import distance, mean, random_spd
    >>> from spdnet.nn import SPDBatchNorm
    >>> Y = SPDBatchNorm(4)(1e-10 * random_spd(4, 32))  # covariances in square volts
    >>> torch.allclose(mean(Y), torch.eye(4), atol=1e-3)
    True
    >>> round(distance(Y, torch.eye(4)).square().mean().item(), 2)
    1.0
    >>> Y = SPDBatchNorm(4, metric="logchol")(1e-10 * random_spd(4, 32))
    >>> torch.allclose(mean(Y, "logchol"), torch.eye(4), atol=1e-3)
    True
    """

    # A layer that an earlier release pickled has none of these three attributes.
    metric: str = "riemann"
    power: float = 1.0
    learn_metric: bool = False

    running_mean: Tensor
    running_variance: Tensor
    batches_seen: Tensor

    def __init__(
        self,
        n: int,
        *,
        n_bands: int | None = None,
        metric: str = "riemann",
        dispersion: bool = True,
        per_subject: bool = False,
        reference: Reference = "riemann",
        power: float = 1.0,
        learn_metric: bool = False,
        momentum: float = 0.1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_counts(n=n)
        check_switches(dispersion=dispersion, per_subject=per_subject, learn_metric=learn_metric)
        if not isinstance(momentum, float | Real) or not 0 <= float(momentum) <= 1:
            raise InputError(f"momentum is {momentum!r}. Give a number from 0, for a plain average, to 1.")
        _check_metric_options(metric, reference, power, learn_metric)
        self.metric = metric
        self.reference = reference
        self.power = float(power)
        self.learn_metric = learn_metric
        self.n = int(n)
        self.n_bands = n_bands
        self.per_subject = per_subject
        self.momentum = float(momentum)
        bands = band_shape(n_bands)
        rows = (0,) if per_subject else ()  # A table of subjects starts with no rows.
        self._shape = (*bands, self.n, self.n)
        like = torch.empty(0, device=device, dtype=dtype)
        self.bias = nn.Parameter(like.new_empty((*bands, triangle_size(self.n))))
        self.log_scale = nn.Parameter(like.new_empty((*bands, 1, 1))) if dispersion else None
        if learn_metric:
            self.log_metric = nn.Parameter(torch.empty_like(self.bias))
        precise = like.to(at_least_single(dtype))
        statistics = {
            "running_mean": precise.new_empty((*rows, *self._shape)),
            _METRICS[metric].extra_statistic: precise.new_empty((*rows, *self._shape)),
            "running_variance": precise.new_empty((*rows, *bands, 1, 1)),
            "batches_seen": precise.new_empty(rows),
        }
        if per_subject:
            self._register_table(statistics | {"batches_seen": statistics["batches_seen"].long()})
        else:
            for name, values in statistics.items():
                self.register_buffer(name, values)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Set the learned mean to the identity and the dispersion to 1, and forget all the statistics."""
        for parameter in self.parameters():
            parameter.zero_()
        self._clear_table()
        self.running_mean.zero_().diagonal(dim1=-2, dim2=-1).fill_(1)
        _, extra, _ = self._running_statistics()
        extra.zero_()
        if self.metric == "wasserstein":  # Its extra statistic is a factor of the mean, not a logarithm.
            extra.copy_(self.running_mean)
        self.running_variance.fill_(1)
        self._restart_statistics()
        self._has_only_seen_probes = True

    def forward(self, X: Tensor, subjects: Tensor | int | None = None) -> Tensor:
        """Normalise a batch and, in training, update the running statistics.

        Parameters
        ----------
        X
            SPD matrices, ``(..., n, n)``, or ``(..., n_bands, n, n)`` if the layer has bands.
        subjects
            One whole number for the whole batch, or a tensor of them that is shaped like the leading
            dimensions of ``X``. Give it if, and only if, the layer has ``per_subject=True``.

        Returns
        -------
        Tensor
            SPD matrices, shaped like ``X``.
        """
        matrices, points, arithmetic = self._prepare_batch(X)
        subject_of_matrix = self._subject_of_each_matrix(subjects, X)
        self._fetch_table_if_averaged()
        if self._is_adapting:
            self.adapt(X, subjects)  # Then the batch is evaluated with the new statistics.
        if matrices.shape[-3] == 0:
            return matrices.reshape(X.shape)
        if not self._is_training:
            outputs = self._evaluate(matrices, points, subject_of_matrix, arithmetic)
        elif can_update_buffers():
            layer, may_restart = self._start_training_pass(matrices, subject_of_matrix)
            outputs = layer._train(matrices, points, subject_of_matrix, arithmetic, may_restart)
        else:
            outputs = self._train_under_transform(matrices, points, subject_of_matrix, arithmetic)
        return batched_like(outputs, X)

    @torch.no_grad()
    def adapt(self, X: Tensor, subjects: Tensor | int | None = None) -> None:
        """Replace the running statistics by those of unlabelled matrices.

        The function ``spdnet.nn.adapt`` does this for a whole model.

        Parameters
        ----------
        X
            SPD matrices, as for ``forward``. Give all of a subject's together.
        subjects
            Whose matrices these are, as for ``forward``. Other subjects keep their statistics.
        """
        matrices, points, arithmetic = self._prepare_batch(X)
        subject_of_matrix = self._subject_of_each_matrix(subjects, X)
        if matrices.shape[-3] == 0:
            raise InputError(f"X has shape {tuple(X.shape)}: there is nothing to adapt to.")
        self._fetch_table_if_averaged()
        self._has_only_seen_probes = False
        rows, places = (
            (None, None) if subject_of_matrix is None else self._find_or_add_sets(subject_of_matrix)
        )
        _, statistics = self._by_own_statistics(matrices, points, places, arithmetic)
        if can_update_buffers():
            self.batches_seen[rows] = 0  # So that this batch gets all the weight.
            self._update_running_statistics(rows, statistics, arithmetic, may_restart=True)

    def _prepare_batch(self, X: Tensor) -> tuple[Tensor, Tensor, Normalisation]:
        """The matrices and their points, as ``(k, n, n)`` or ``(n_bands, k, n, n)``, and their arithmetic."""
        matrices = shaped_matrices(X, self._shape)
        matrices = matrices.to(torch.promote_types(matrices.dtype, self.bias.dtype))
        arithmetic = self._arithmetic(matrices.dtype)
        points = arithmetic.represent(matrices, negative_slack(X))
        return as_members(matrices, self.n_bands), as_members(points, self.n_bands), arithmetic

    def _arithmetic(self, dtype: torch.dtype) -> Normalisation:
        """The arithmetic of the layer's metric, with the weights as they are now."""
        log_bias = unvectorize(self.bias.to(dtype))
        log_scale = None if self.log_scale is None else self.log_scale.to(dtype)
        if self.metric == "riemann":
            return AffineInvariantNormalisation(log_bias, log_scale, is_exact=self.reference == "riemann")
        log_metric = unvectorize(self.log_metric.to(dtype)) if self.learn_metric else None
        return _OTHER_METRICS[self.metric](log_bias, log_scale, Deformation(self.power, log_metric))

    def _running_statistics(self) -> tuple[Tensor, Tensor, Tensor]:
        """The stored mean, the metric's extra statistic, and the variance."""
        extra = getattr(self, _METRICS[self.metric].extra_statistic)
        return self.running_mean, extra, self.running_variance

    def _subject_of_each_matrix(self, subjects: Tensor | int | None, X: Tensor) -> Tensor | None:
        """``(k,)``, for the flattened batch."""
        if (subjects is not None) != self.per_subject:
            raise InputError(
                f"This layer has per_subject={self.per_subject}. Give subjects if, and only if, that is True."
            )
        if subjects is None:
            return None
        subjects = as_subjects(subjects, "subjects")
        batch = X.shape[: -len(self._shape)]
        if subjects.shape != batch[: subjects.ndim]:
            raise InputError(
                f"subjects has shape {tuple(subjects.shape)}. Give the batch shape {tuple(batch)} of X, "
                "or its leading dimensions."
            )
        padded = subjects.reshape((*subjects.shape, *[1] * (len(batch) - subjects.ndim)))
        return padded.to(self.subjects).expand(batch).flatten()

    # The bookkeeping: which statistics normalise each matrix, and which are updated. No metric appears here.
    # Without subjects, `rows` is None, and `buffer[None]` is then a table with a single row.

    def _train(
        self,
        matrices: Tensor,
        points: Tensor,
        subjects: Tensor | None,
        arithmetic: Normalisation,
        may_restart: bool,
    ) -> Tensor:
        """Normalise each set by its own statistics, and move its running statistics towards those.

        Its own mean would erase a lone matrix, so that is normalised by the running statistics after the
        move.
        """
        if subjects is None:
            outputs, statistics = self._by_own_statistics(matrices, points, None, arithmetic)
            self._update_running_statistics(None, statistics, arithmetic, may_restart)
            if matrices.shape[-3] == 1:
                return self._by_running_statistics(points, None, arithmetic)
            return outputs

        sets = self._find_or_add_sets(subjects)
        outputs, statistics = self._by_own_statistics(matrices, points, sets.places, arithmetic)
        mean_factors = self._update_running_statistics(sets.rows, statistics, arithmetic, may_restart)
        lone = [number for number, places in enumerate(sets.places) if len(places) == 1]
        if not lone:
            return outputs
        lone_sets = self._indices(lone)
        lone_factors = None if mean_factors is None else mean_factors[lone_sets]
        lone_places = self._indices([sets.places[number][0] for number in lone])
        lone_outputs = self._by_running_statistics(
            points.index_select(-3, lone_places), sets.rows[lone_sets], arithmetic, lone_factors
        )
        return outputs.index_copy(-3, lone_places, lone_outputs)

    def _train_under_transform(
        self, matrices: Tensor, points: Tensor, subjects: Tensor | None, arithmetic: Normalisation
    ) -> Tensor:
        """As `_train`, but with no update, which ``torch.func`` forbids."""
        if subjects is not None:
            return self._normalise_without_update(matrices, points, subjects, arithmetic)
        if matrices.shape[-3] == 1:
            return self._by_running_statistics(points, None, arithmetic)
        return self._by_own_statistics(matrices, points, None, arithmetic)[0]

    def _evaluate(
        self, matrices: Tensor, points: Tensor, subjects: Tensor | None, arithmetic: Normalisation
    ) -> Tensor:
        if subjects is None:
            return self._by_running_statistics(points, None, arithmetic)
        if has_values(subjects) and not torch.isin(subjects, self.subjects).all():
            warnings.warn(
                "SPDBatchNorm has no statistics of a subject, so the result depends on their other matrices "
                "in the batch. Call spdnet.nn.adapt(model, ...) with all of them first; it needs no labels.",
                stacklevel=1,
            )
            return self._normalise_without_update(matrices, points, subjects, arithmetic)
        rows = _find_rows(subjects[:, None] == self.subjects, subjects)
        return self._by_running_statistics(points, rows, arithmetic)

    def _normalise_without_update(
        self, matrices: Tensor, points: Tensor, subjects: Tensor, arithmetic: Normalisation
    ) -> Tensor:
        """Normalise a batch whose subjects may have no statistics, and leave the table as it is."""
        row_of, places_of = self._read_subjects(subjects)
        sets_on_their_own: list[list[int]] = []
        row_of_place: dict[int, int] = {}
        lone_new_places: list[int] = []
        for subject, places in places_of.items():
            is_lone = len(places) == 1
            if subject in row_of and (is_lone or not self._is_training):
                row_of_place.update(dict.fromkeys(places, row_of[subject]))
            elif is_lone and len(row_of) > 0:
                lone_new_places += places  # Its own mean would erase it.
            else:
                sets_on_their_own.append(places)

        outputs = torch.zeros_like(matrices)
        if sets_on_their_own:
            outputs, _ = self._by_own_statistics(matrices, points, sets_on_their_own, arithmetic)
        if row_of_place:
            chosen = self._indices(list(row_of_place))
            rows = self._indices(list(row_of_place.values()))
            part = self._by_running_statistics(points.index_select(-3, chosen), rows, arithmetic)
            outputs = outputs.index_copy(-3, chosen, part)
        if lone_new_places:
            chosen = self._indices(lone_new_places)
            part = self._by_mean_of_known_subjects(points.index_select(-3, chosen), arithmetic)
            outputs = outputs.index_copy(-3, chosen, part)
        return outputs

    def _find_or_add_sets(self, subjects: Tensor) -> _Sets:
        """Divide the batch by subject, and give each new subject a row in the table."""
        row_of, places_of = self._read_subjects(subjects)
        if all(subject in row_of for subject in places_of):
            rows = [row_of[subject] for subject in places_of]
        else:
            rows = self._find_or_add_rows(places_of)
        return _Sets(self._indices(rows), list(places_of.values()))

    def _read_subjects(self, subjects: Tensor) -> tuple[dict[int, int], dict[int, list[int]]]:
        """The row of each subject in the table, and the places of each subject in the batch."""
        both = torch.cat([subjects, self.subjects])  # Read together, they cost one wait for a GPU.
        # Under a transform, older versions of torch cannot list a tensor.
        numbers = both.tolist() if can_update_buffers() else [int(each) for each in both]
        in_batch, in_table = numbers[: len(subjects)], numbers[len(subjects) :]
        row_of = {subject: row for row, subject in enumerate(in_table)}
        places_of: dict[int, list[int]] = {subject: [] for subject in sorted(set(in_batch))}
        for place, subject in enumerate(in_batch):
            places_of[subject].append(place)
        return row_of, places_of

    def _indices(self, numbers: list[int]) -> Tensor:
        return on_device(numbers, self.subjects.device, torch.long)

    def _restart_statistics(self) -> None:
        self.batches_seen.zero_()

    def _forget_probes(self, inputs: Tensor) -> None:
        # Subjects who were met without gradients may be real, but not if they are in quite another unit.
        if self.per_subject and len(self.subjects) > 0:
            stored_log_power = mean_eigenvalue(self.running_mean).log().mean()
            log_power = mean_eigenvalue(inputs.detach()).log().mean()
            if abs(stored_log_power - log_power) > OTHER_UNIT:
                self._clear_table()
        self._restart_statistics()

    # These methods hand the chosen matrices and statistics to the metric's arithmetic.

    def _by_own_statistics(
        self, matrices: Tensor, points: Tensor, places: list[list[int]] | None, arithmetic: Normalisation
    ) -> tuple[Tensor, list[Tensor]]:
        """Normalise the sets at these ``places`` apart. The outputs keep their places; others are zero."""
        if places is None:
            return arithmetic.normalise_sets(matrices, points, None)
        order = self._indices([place for members in places for place in members])
        outputs, statistics = arithmetic.normalise_sets(
            matrices.index_select(-3, order), points.index_select(-3, order), [len(each) for each in places]
        )
        return torch.zeros_like(matrices).index_copy(-3, order, outputs), statistics

    def _by_running_statistics(
        self,
        points: Tensor,
        rows: Tensor | None,
        arithmetic: Normalisation,
        mean_factors: Tensor | None = None,
    ) -> Tensor:
        """Normalise each matrix by its row. ``mean_factors`` are factors of those rows' means, if known."""
        # Copies, as a later batch may overwrite the buffers before this one's backward pass.
        mean, extra, variance = (
            buffer[rows].to(points.dtype, copy=True).movedim(0, -3) for buffer in self._running_statistics()
        )
        if mean_factors is not None:
            mean_factors = mean_factors.movedim(0, -3)
        return arithmetic.normalise_by(points, Statistics(mean, extra, variance, mean_factors))

    def _by_mean_of_known_subjects(self, points: Tensor, arithmetic: Normalisation) -> Tensor:
        mean, extra, variance = (column.to(points).movedim(0, -3) for column in self._running_statistics())
        return arithmetic.normalise_by(points, arithmetic.average_rows(Statistics(mean, extra, variance)))

    def _update_running_statistics(
        self, rows: Tensor | None, batch: list[Tensor], arithmetic: Normalisation, may_restart: bool
    ) -> Tensor | None:
        """Move these rows towards the statistics of a batch. Returns any factors of their new means."""
        if self.n_bands is not None:
            batch = [each.movedim(1, 0) for each in batch]  # Sets before bands, as in the buffers.
        buffers = *self._running_statistics(), self.batches_seen
        running = [buffer[rows].to(batch[0].dtype) for buffer in buffers]
        least_rate = 0.0 if self._stand_in.wants_equal_weights else self.momentum
        with torch.no_grad():
            moved, mean_factors = arithmetic.update(running, batch, least_rate, may_restart)
        for buffer, values in zip(buffers, moved, strict=True):
            buffer[rows] = values.to(buffer.dtype)
        return mean_factors

    def extra_repr(self) -> str:
        """Describe the layer for ``print``.

        Returns
        -------
        str
            Its sizes and options.
        """
        return (
            f"n={self.n}, n_bands={self.n_bands}, metric={self.metric!r}, "
            f"dispersion={self.log_scale is not None}, per_subject={self.per_subject}, "
            f"reference={self.reference!r}, power={self.power}, learn_metric={self.learn_metric}, "
            f"momentum={self.momentum}"
        )


def _check_metric_options(metric: str, reference: str, power: float, learn_metric: bool) -> None:
    """Refuse an unknown metric, and an option that does not apply to the metric."""
    if not isinstance(metric, str) or metric not in _METRICS:
        raise unknown_name("metric", metric, _METRICS)
    if reference not in get_args(Reference):
        raise unknown_name("reference", reference, get_args(Reference))
    if isinstance(power, bool) or not isinstance(power, float | Real) or not 0 < float(power) <= 1:
        raise InputError(f"power is {power!r}. Give a number above 0 and at most 1.")
    if reference != "riemann" and metric != "riemann":
        raise InputError(
            f"reference={reference!r} applies only to metric='riemann', and metric is {metric!r}, which "
            "centres on its own mean. Leave reference out."
        )
    if power != 1 and metric not in ("logchol", "wasserstein"):
        raise InputError(
            f"power={power!r} applies only to metric='logchol' or 'wasserstein', and metric is {metric!r}. "
            "Leave power out, or choose one of those metrics."
        )
    if learn_metric and metric != "wasserstein":
        raise InputError(
            f"learn_metric=True applies only to metric='wasserstein', and metric is {metric!r}. "
            "Leave learn_metric out, or choose that metric."
        )


@opaque(lambda _, owners: like_first(owners))
def _find_rows(matches: Tensor, owners: Tensor) -> Tensor:
    """Each matrix's row in the table. ``matches`` compares their subjects, ``owners``, with each row's."""
    unknown = owners[~matches.any(-1)]
    if len(unknown):
        raise InputError(
            f"Subject {int(unknown[0])} has no statistics. Call adapt with its matrices; it needs no labels."
        )
    return matches.long().argmax(-1)
