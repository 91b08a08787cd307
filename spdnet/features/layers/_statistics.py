"""Keeping the statistics that centre examples from batch to batch, for each subject and for everyone.

This file is the bookkeeping: whose statistics a batch reads, how much it counts, and what is stored
afterwards. The arithmetic is in ``_batch_statistics.py``, and the stored form in ``_rows.py``.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from spdnet._errors import InputError
from spdnet.features.layers._batch_statistics import BatchStatistics, sum_by_group
from spdnet.features.layers._rows import RowFormat, Rows, pack, unpack
from spdnet.nn._checks import can_update_buffers, has_values
from spdnet.nn.state._precision import at_least_single
from spdnet.nn.state._shape_probes import EARLY_BATCHES, decide_on_batch
from spdnet.nn.state._statistics_layer import StatisticsLayer, zeros_if_measured
from spdnet.nn.state._subjects import as_subjects

_FEW_EXAMPLES = 8  # Too few to centre a subject on.
# Two batches whose log powers differ by more than this are in different units. Batch norm allows far more,
# because the learned layers before it may change the power. A front usually reads the signal itself.
_OTHER_UNIT = math.log(100)
_SAME_STATISTIC = 1e-3  # A statistic that moves by less than this share of its size has only been rounded.
_BATCHES_AFTER_ADAPTING = 2 * EARLY_BATCHES  # So many that no shape probe can replace adapted statistics.

Computation = Callable[[BatchStatistics], Tensor]
"""Computes a batch's outputs, and asks its argument for each statistic that it needs on the way."""


class _Groups(NamedTuple):
    """A batch, divided into one group for each subject. Without subjects, it is a single group."""

    subjects: list[int] | None
    """The subject of each group."""
    group_of_example: Tensor
    """``(examples,)``"""
    examples: Tensor
    """``(groups,)``: how many examples of each group are not flat."""
    log_power: Tensor
    """``(groups,)``: the mean log power of those examples."""


class _Update(NamedTuple):
    """What a batch does to the rows of its groups."""

    rows: Rows
    """With the new counts and log power, but still the old values."""
    rates: Tensor
    """``(groups,)``: how far the values move towards those of the batch, from 0 to 1."""
    is_left_out: Tensor
    """``(groups,)``: whether the batch is taken for a shape probe."""


class RunningStatistics(StatisticsLayer):
    """The statistics that a computation asks for, kept for each subject and for everyone together.

    A batch is divided into groups by subject, and each group has a row of statistics.

    - In training, each row moves towards the statistics of its group, by the group's share of the examples
      that the row remembers. The batch is centred with the moved rows, which are then stored.
    - In ``adapt``, each row is replaced by the statistics of its group.
    - In evaluation, nothing is stored. A subject who has no row is centred on their examples in the batch.

    ``dry_run`` is called once, on two examples, to learn the names and shapes of the statistics: weight
    averaging needs the buffer to have its size from the start. A row remembers about the last ``memory``
    examples.
    """

    pooled: Tensor
    """One row, for calls without subjects. Training with subjects moves it towards the mean of their rows."""
    by_subject: Tensor
    """One row for each entry of ``subjects``."""

    def __init__(self, dry_run: Computation, memory: int) -> None:
        super().__init__()
        self.memory = memory
        self.row_format = _find_row_format(dry_run)
        self.register_buffer(
            "pooled", torch.zeros(1, self.row_format.row_length, dtype=at_least_single(None))
        )
        self._register_table({"by_subject": self.pooled[:0].clone()})
        # The size and log power of the first evaluation batch of each subject who has no row. For a warning.
        self._first_batch_of_new_subject: dict[int, tuple[float, float]] = {}

    def reset_parameters(self) -> None:
        self._clear_table()
        self.pooled.zero_()
        self._has_only_seen_probes = True

    def reset_to_empty_rows(self, n_subjects: int) -> None:
        """Hold empty rows for so many subjects from 0, and no others. Training then changes no shapes."""
        self._resize_table(0)
        self._find_or_add_rows(range(n_subjects))
        self._has_only_seen_probes = False

    def _restart_statistics(self) -> None:
        unpack(self.pooled).batches.zero_()
        unpack(self.by_subject).batches.zero_()

    def _forget_probes(self, inputs: Tensor) -> None:
        self.reset_parameters()

    def run(
        self,
        compute: Computation,
        inputs: Tensor,
        powers: Tensor,
        groups: object,
        *,
        rate: float | None = None,
        ignore_stored: bool = False,
    ) -> Tensor:
        """Call ``compute`` with the statistics of a batch, and return its result.

        ``inputs`` is the batch, ``powers`` has the power of each example, and ``groups`` has each example's
        subject or is None. In training, ``rate`` replaces the rate that a group has by its size. With
        ``ignore_stored``, every subject is treated as new. If ``compute`` raises, the batch is not stored.
        """
        powers = powers.detach()
        subjects = None if groups is None else _subject_of_each_example(groups, powers)
        self._fetch_table_if_averaged()
        if self._is_adapting:
            return self._adapt(compute, _divide_into_groups(powers, subjects), ignore_stored)
        if self._is_training and can_update_buffers():
            layer, may_restart = self._start_training_pass(inputs, subjects)
            return layer._train(
                compute, _divide_into_groups(powers, subjects), rate, ignore_stored, may_restart
            )
        if has_values(powers):
            return self._evaluate(compute, _divide_into_groups(powers, subjects), ignore_stored)
        return self._evaluate_without_branches(compute, powers, subjects)

    # Training.

    def _train(
        self,
        compute: Computation,
        groups: _Groups,
        rate: float | None,
        ignore_stored: bool,
        may_restart: bool,
    ) -> Tensor:
        self._first_batch_of_new_subject = {}
        stored = self._read_rows(groups, ignore_stored)
        update = self._plan_update(stored, groups.examples, groups.log_power, rate, may_restart)

        # A shape probe is centred on itself, which is the rate 1. What that gives is not stored.
        rates = torch.where(update.is_left_out, 1.0, update.rates)
        statistics = self._batch_statistics(update.rows, groups.group_of_example, rates)
        outputs = compute(statistics)
        moved_values = self.row_format.join(statistics.moved)
        rows = update.rows._replace(
            values=torch.where(update.is_left_out[:, None], stored.values, moved_values)
        )

        self._warn_of_only_examples(groups, stored, rows)
        self._write_rows(groups, rows)
        examples = torch.where(update.is_left_out, 0, groups.examples)
        if groups.subjects is not None and examples.any():
            self._move_pooled_row(_mean_row(rows, examples, self.pooled.dtype), may_restart)
        return outputs

    def _plan_update(
        self, stored: Rows, examples: Tensor, log_power: Tensor, rate: float | None, may_restart: bool
    ) -> _Update:
        """For a batch with so many ``examples`` in each group, which have this ``log_power``."""
        is_other_unit = (examples > 0) & ((log_power - stored.log_power).abs() > _OTHER_UNIT)
        decision = decide_on_batch(stored.batches, is_other_unit, may_restart)
        new_examples = torch.where(decision.is_left_out, 0, examples)
        old_examples = torch.where(decision.restarts, 0, stored.examples)

        if rate is not None:
            rates = torch.where(new_examples > 0, torch.full_like(new_examples, rate), 0)
        elif self._stand_in.wants_equal_weights:
            rates = new_examples / (old_examples + new_examples)
        else:
            rates = new_examples / (old_examples.clamp_max(self.memory) + new_examples)
        rates = torch.where(old_examples > 0, rates, 1.0)  # The first batch sets the statistics.

        rows = Rows(
            examples=old_examples + new_examples,
            batches=decision.batches,
            log_power=stored.log_power.lerp(log_power, rates),
            values=stored.values,
        )
        return _Update(rows, rates, decision.is_left_out)

    def _move_pooled_row(self, mean_row: Rows, may_restart: bool) -> None:
        stored = unpack(self.pooled)
        update = self._plan_update(stored, mean_row.examples, mean_row.log_power, None, may_restart)
        values = stored.values.lerp(mean_row.values, update.rates[:, None])
        self.pooled.copy_(pack(update.rows._replace(values=values)))

    # Adapting.

    def _adapt(self, compute: Computation, groups: _Groups, ignore_stored: bool) -> Tensor:
        if not ignore_stored:
            self._warn_of_few_examples(groups, torch.ones_like(groups.examples, dtype=torch.bool))
        statistics = BatchStatistics(groups.group_of_example, groups.examples, stored=None, rates=None)
        outputs = compute(statistics)
        batches = torch.full_like(groups.examples, _BATCHES_AFTER_ADAPTING)
        rows = Rows(groups.examples, batches, groups.log_power, self.row_format.join(statistics.moved))

        self._write_rows(groups, rows)
        if groups.subjects is not None and groups.examples.any() and not self._has_real_pooled_row():
            self.pooled.copy_(
                pack(_mean_row(rows, groups.examples, self.pooled.dtype)._replace(batches=batches[:1]))
            )
        self._has_only_seen_probes = False
        return outputs

    def _has_real_pooled_row(self) -> bool:
        """Whether it holds statistics, and those are not perhaps a shape probe's."""
        pooled = unpack(self.pooled)
        if self._has_only_seen_probes:
            return bool(pooled.batches >= EARLY_BATCHES)
        return bool(pooled.examples > 0)

    # Evaluation.

    def _evaluate(self, compute: Computation, groups: _Groups, ignore_stored: bool) -> Tensor:
        rows = self._read_rows(groups, ignore_stored)
        is_new = rows.examples == 0
        if not is_new.any():
            return compute(self._batch_statistics(rows, groups.group_of_example, rates=None))
        if not ignore_stored:
            self._warn_of_few_examples(groups, is_new)
            self._warn_of_several_batches(groups, is_new)

        # Its own mean would erase a lone example, so it is centred with the pooled row, if there is one.
        pooled = self.pooled.to(rows.values.dtype)
        takes_pooled = is_new & (groups.examples <= 1) & (unpack(pooled).examples > 0)
        rows = unpack(torch.where(takes_pooled[:, None], pooled, pack(rows)))

        # The other new subjects are centred on their examples in this batch, which is the rate 1.
        takes_own = is_new & ~takes_pooled
        rows = rows._replace(examples=torch.where(takes_own, groups.examples, rows.examples))
        rates = takes_own.to(rows.values.dtype) if takes_own.any() else None
        return compute(self._batch_statistics(rows, groups.group_of_example, rates))

    def _evaluate_without_branches(
        self, compute: Computation, powers: Tensor, subjects: Tensor | None
    ) -> Tensor:
        """For a compiler or a transform, under which no ``if`` may depend on which subjects are known."""
        if subjects is None:
            packed = self.pooled
            group_of_example = torch.zeros_like(powers, dtype=torch.long)
        else:
            # Each example is a group of its own. An unknown subject matches no row, and so gets zeros.
            matches = subjects[:, None] == self.subjects
            packed = torch.where(matches[..., None], self.by_subject, 0).sum(dim=1)
            group_of_example = torch.arange(powers.shape[0], device=powers.device)
        # This refuses an empty row. Its zeros are added, because a compiler drops a result that is not used.
        packed = packed.to(powers.dtype) + zeros_if_measured(unpack(packed).examples[:, None])
        return compute(self._batch_statistics(unpack(packed), group_of_example, rates=None))

    # Reading and writing rows.

    def _read_rows(self, groups: _Groups, ignore_stored: bool) -> Rows:
        """A copy of each group's row, in the precision of the batch. A new subject gets zeros."""
        if groups.subjects is None:
            packed = self.pooled.clone()
        else:
            row_of = {} if ignore_stored else self._row_of_each_subject()
            zeros = torch.zeros_like(self.pooled[0])
            packed = torch.stack(
                [
                    self.by_subject[row_of[subject]] if subject in row_of else zeros
                    for subject in groups.subjects
                ]
            )
        return unpack(packed.to(groups.log_power.dtype))

    def _write_rows(self, groups: _Groups, rows: Rows) -> None:
        packed = pack(rows).to(self.pooled.dtype)
        if groups.subjects is None:
            self.pooled.copy_(packed)
        else:
            places = self._find_or_add_rows(
                groups.subjects
            )  # This may replace by_subject by a longer tensor.
            self.by_subject[places] = packed

    def _batch_statistics(
        self, rows: Rows, group_of_example: Tensor, rates: Tensor | None
    ) -> BatchStatistics:
        return BatchStatistics(group_of_example, rows.examples, self.row_format.split(rows.values), rates)

    # Warnings. A part of a subject's examples may be all of one class, which centring would erase.

    def _new_subjects(self, groups: _Groups, is_new: Tensor) -> dict[int, tuple[float, float]]:
        """The number of examples and the log power of each. An untrained layer has nobody to warn of."""
        if groups.subjects is None or not unpack(self.pooled).examples > 0:
            return {}
        summaries = zip(groups.examples.tolist(), groups.log_power.tolist(), strict=True)
        return {
            subject: summary
            for subject, summary, new in zip(groups.subjects, summaries, is_new.tolist(), strict=True)
            if new
        }

    def _warn_of_few_examples(self, groups: _Groups, is_new: Tensor) -> None:
        for examples, _ in self._new_subjects(groups, is_new).values():
            if examples < _FEW_EXAMPLES:
                _warn_of_centring_on(f"fewer than {_FEW_EXAMPLES} examples")

    def _warn_of_several_batches(self, groups: _Groups, is_new: Tensor) -> None:
        for subject, (examples, log_power) in self._new_subjects(groups, is_new).items():
            first_batch = self._first_batch_of_new_subject.setdefault(subject, (examples, log_power))
            is_another_batch = math.dist((examples, log_power), first_batch) > 1e-3
            if is_another_batch and examples >= _FEW_EXAMPLES:
                _warn_of_centring_on("each batch of their examples apart")

    def _warn_of_only_examples(self, groups: _Groups, stored: Rows, moved: Rows) -> None:
        """Warn if most of a training batch is subjects who have only one example.

        A subject's first example proves nothing, because others may follow in later batches. But if their
        second example leaves their statistics as they were, it is the first one again, on the next pass.
        """
        if groups.subjects is None:
            return
        is_second_example = (stored.examples == 1) & (moved.examples == 2)
        if not is_second_example.any():
            return
        is_repeated = is_second_example
        old_statistics = self.row_format.split(stored.values)
        for name, new in self.row_format.split(moved.values).items():
            change = (new - old_statistics[name]).flatten(1).abs().sum(dim=1)
            size = new.flatten(1).abs().sum(dim=1)
            is_repeated = is_repeated & (change <= _SAME_STATISTIC * size)
        if is_repeated.sum() > groups.examples.sum() / 2:
            warnings.warn(
                "Most subjects in this training batch have only one example. Each is centred on that very "
                "example, which can erase the classes. Leave groups out, so that everyone shares one set of "
                "statistics.",
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        return f"subjects={len(self.subjects)}"


def _warn_of_centring_on(part: str) -> None:
    warnings.warn(
        f"A new subject is centred on {part}, which can erase the classes. Give all of a subject's "
        "examples in one batch, or call adapt with them first; it needs no labels.",
        stacklevel=2,
    )


def _find_row_format(dry_run: Computation) -> RowFormat:
    """Run a computation on two examples of one group, and note what it asks for."""
    with torch.no_grad(), torch.device("cpu"):
        examples = torch.tensor([2], dtype=torch.float32)
        statistics = BatchStatistics(torch.zeros(2, dtype=torch.long), examples, stored=None, rates=None)
        dry_run(statistics)
    return RowFormat({name: tuple(values.shape[1:]) for name, values in statistics.moved.items()})


def _subject_of_each_example(groups: object, powers: Tensor) -> Tensor:
    subjects = as_subjects(groups, "groups").to(powers.device, torch.long)
    if subjects.ndim and subjects.shape != powers.shape:
        raise InputError(
            f"groups has shape {tuple(subjects.shape)}. Give one subject, or {tuple(powers.shape)}."
        )
    return subjects.expand(powers.shape)


def _divide_into_groups(powers: Tensor, subject_of_example: Tensor | None) -> _Groups:
    if subject_of_example is None:
        subjects, n_groups = None, 1
        group_of_example = torch.zeros_like(powers, dtype=torch.long)
    else:
        distinct, group_of_example = subject_of_example.unique(return_inverse=True)
        subjects, n_groups = distinct.tolist(), len(distinct)
    is_live = powers > 0
    examples = sum_by_group(is_live.to(powers.dtype), group_of_example, n_groups)
    log_power_sums = sum_by_group(torch.where(is_live, powers, 1.0).log(), group_of_example, n_groups)
    return _Groups(subjects, group_of_example, examples, log_power_sums / examples.clamp_min(1))


def _mean_row(rows: Rows, examples: Tensor, dtype: torch.dtype) -> Rows:
    """The mean of ``rows``, weighted by their ``examples`` in a batch. It counts all those examples."""
    shares = examples / examples.sum()
    mean = (pack(rows) * shares[:, None]).sum(dim=0, keepdim=True)
    return unpack(mean.to(dtype))._replace(examples=examples.sum()[None].to(dtype))
