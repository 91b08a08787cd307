"""The runner's models as a scikit-learn estimator, on trials in memory."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted, check_random_state

from spdnet._errors import InputError, unknown_name
from spdnet._groups import epochs_in, group_numbers
from spdnet.datasets._default_channels import other_sensor_cautions
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import CommonSignals
from spdnet.datasets._trials import laid_out, trial_onsets
from spdnet.datasets.tasks._epochs import EpochsSettings, mirrored_classes
from spdnet.datasets.tasks._task import unscored_labels
from spdnet.evaluation._config import Config
from spdnet.evaluation._fold import fit
from spdnet.evaluation._plan import plan_for, recipes_for
from spdnet.evaluation.splits._folds import training_split
from spdnet.features._covariance_tokens import samples_of
from spdnet.features._pipeline import Stretch
from spdnet.io.hypnograms._stages import EPOCH_SECONDS
from spdnet.metrics._class_mix import FEWEST_SUBJECTS
from spdnet.models._registry import model_spec
from spdnet.models.classical._checks import as_labels, as_trials
from spdnet.models.classical._groups import GroupAware, GroupScore, stated_subjects
from spdnet.models.classical._transformers import TakesStacks
from spdnet.training._examples import Examples
from spdnet.training._recipe import Recipe
from spdnet.training._torch_state import float32_default
from spdnet.training.learners._interface import EstimatesMixes
from spdnet.training.loop._options import FitOptions

# What makes a model of consecutive epochs read each by itself.
_ALONE: dict[str, dict[str, Any]] = {
    "features": {"unscored": "context"},
    "model": {"context": 0, "sequence_length": 1},
    "training": {"run_length": 1},
}
_USED_SETTINGS = ("task.mirrored", "task.epoch_seconds", "split.validation")
_CENTRED_ON_TRAINING = (
    "So it centres all trials on the training trials, and does not adapt to a new subject. If you want that, "
    'state it with settings={"features.reference": "training"}.'
)


class _Given(NamedTuple):
    """The trials of one call, and what the caller has stated about them."""

    trials: np.ndarray
    sfreq: float
    channels: list[str] | None
    groups: ArrayLike | None
    first_time: float | None


@dataclass(frozen=True, eq=False)
class _Subject:
    """Loads a subject's trials as one signal, when it is called for: the padding may take far more room."""

    trials: np.ndarray
    rows: np.ndarray
    sfreq: float
    consecutive: bool

    def __call__(self) -> np.ndarray:
        own = self.trials[self.rows]
        return np.hstack(list(own)) if self.consecutive else laid_out(own, self.sfreq)

    def fingerprint(self) -> str:
        return hashlib.sha256(self().tobytes()).hexdigest()

    def record(self, name: str, labels: np.ndarray) -> Record:
        count, samples = len(self.rows), self.trials.shape[-1]
        onsets, stop = trial_onsets(count, samples, self.sfreq)
        if self.consecutive:
            onsets, stop = np.arange(count) * samples / self.sfreq, count * samples / self.sfreq
        return Record(name, name, Path("X"), self, 0.0, stop, onsets, labels)


class Classifier(TakesStacks, GroupScore, ClassifierMixin, GroupAware):
    """Any model of spdnet as a scikit-learn classifier of ``(trials, channels, times)`` or MNE Epochs.

    Use it when your trials are in memory, or to put a model into a scikit-learn pipeline or search. It takes
    the steps that ``spdnet train`` takes, from the features to early stopping on some validation subjects,
    and writes no file.

    Attach the subjects to the trials with ``spdnet.with_groups``, or give Epochs with a ``subject`` column in
    their metadata. Each subject is then centred on their own unlabelled trials. That holds in ``predict``
    too, so give a subject's trials together. Centring assumes the mix of classes that training had. If a new
    subject's may be another, give ``settings={"features.reference": "estimated"}``.

    A fit that is told of no subjects warns, and centres everything on the training trials, so that a
    prediction hardly depends on the other trials. ``settings={"features.reference": "training"}`` asks for
    this, and avoids the warning. Only ``tsmnet`` and ``task="sleep"`` take the trials of such a call to be
    one subject's instead.

    Parameters
    ----------
    model
        A name that ``--model`` takes, such as ``"spdtransnet"``, ``"tangent"`` or ``"mdm"``.
    sfreq
        The sampling rate of an array, in Hz. Epochs state their own.
    task
        ``"epochs"`` for separate trials. With ``"sleep"``, each subject's rows are a night's consecutive
        30 s epochs, and the model reads their context.
    ch_names
        The names of an array's channels. Left-right twins among them, such as C3 and C4, serve SPDTransNet's
        linear start, and mirror images.
    band
        ``(low, high)`` in Hz, to which the trials are band-passed first.
    settings
        What ``--set`` takes, as in ``{"training.max_passes": 5}``.
    random_state
        Seeds the choice of the validation part, and the training.

    Attributes
    ----------
    classes_
        The labels, in the order of the probabilities.
    notes_
        What a reader of the scores must know, such as whose unlabelled signal is used.

    Examples
    --------
    >>> from spdnet import Classifier, with_groups
    >>> from spdnet.datasets import simulate_oddball
    >>> arrays = simulate_oddball(subjects=3, trials=24)
    >>> X, y = with_groups(arrays["X"], arrays["subject"]), arrays["y"]
    >>> known = arrays["subject"] < 2
    >>> classifier = Classifier("mdm", sfreq=128).fit(X[known], y[known])
    >>> classifier.classes_.tolist(), classifier.predict_proba(X[~known]).shape
    (['other', 'target'], (24, 2))
    """

    def __init__(
        self,
        model: str = "spdtransnet",
        sfreq: float | None = None,
        *,
        task: str = "epochs",
        ch_names: Sequence[str] | None = None,
        band: tuple[float, float] | None = None,
        settings: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.model, self.sfreq, self.task, self.ch_names = model, sfreq, task, ch_names
        self.band, self.settings, self.random_state = band, settings, random_state

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit the model to labelled trials.

        Parameters
        ----------
        X
            An array ``(trials, channels, times)`` or MNE Epochs, with their subjects.
        y
            The label of each trial, ``(trials,)``, as numbers or names.
        groups
            The subject of each trial, ``(trials,)``, as scikit-learn's metadata routing passes it. It
            takes precedence over the subjects that come with ``X``.

        Returns
        -------
        Classifier
            This classifier, fitted.
        """
        config, given = self._config(), self._read(X, groups, self.sfreq)
        classes, labels = as_labels(y, len(given.trials))
        names = self._find_subjects(X, given.groups, fitting=True)
        subjects = self._split_by_subject(given, names)
        config = config.grown(len(labels))
        dataset = self._dataset(config, given, subjects, tuple(map(str, classes)), labels)
        ((name, recipe),) = recipes_for(config, dataset).items()
        had_groups = given.groups is not None or len(subjects) > 1
        if not had_groups and not dataset.sequential and _may_centre_on_training(recipe):
            recipe = _with_training_reference(recipe)
            config = replace(config, models={name: _with_training_reference(config.models[name])})
            if names is None:
                self._warn_of_no_subjects(_CENTRED_ON_TRAINING)
        elif names is None and _centres_each_subject(recipe):
            self._warn_of_no_subjects()
        plan = plan_for(
            config, dataset, training_split(dataset, config.split, config.seed), {name: recipe}, False
        )
        for caution in plan.cautions:
            warnings.warn(caution.text, stacklevel=2)
        arm = plan.arms[name]
        arm.inputs.compute()
        recipe.check(arm.inputs.problem)
        fitted = fit(arm, plan.split.folds[0], FitOptions(config.seed))
        self._learner, self._pipeline = fitted.learner, fitted.inputs.pipeline
        self._like = given._replace(trials=given.trials[:0].copy(), groups=None)
        self._had_groups = had_groups
        self.classes_, self.notes_ = classes, list(plan.notes)
        return self

    @float32_default
    def predict_proba(self, X: Any, groups: ArrayLike | None = None) -> np.ndarray:
        """Give each trial's probability of each class.

        Parameters
        ----------
        X
            An array ``(trials, channels, times)`` or MNE Epochs, with the channels, rate and length of the
            trials of the fit.
        groups
            As for ``fit``. Trials whose subjects are not stated are taken to be one subject's.

        Returns
        -------
        numpy.ndarray
            ``(trials, classes)``, with the columns in the order of ``classes_``.
        """
        places, by_subject = [], []
        for rows, examples in self._examples_by_subject(X, groups):
            places.append(rows)
            by_subject.append(self._learner.predict_proba([examples]))
        probabilities = np.concatenate(by_subject, dtype=float)[np.concatenate(places).argsort()]
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    def predict(self, X: Any, groups: ArrayLike | None = None) -> np.ndarray:
        """Give each trial's likeliest class.

        Parameters
        ----------
        X, groups
            As for ``predict_proba``.

        Returns
        -------
        numpy.ndarray
            One of ``classes_`` for each trial, ``(trials,)``.
        """
        best = self.predict_proba(X, groups).argmax(axis=1)
        return self.classes_[best]

    @float32_default
    def estimate_mix(self, X: Any, groups: ArrayLike | None = None) -> np.ndarray:
        """Estimate the share of each class among each subject's unlabelled trials.

        The classifier must have been fitted with ``settings={"features.reference": "estimated"}``.

        Parameters
        ----------
        X, groups
            As for ``predict_proba``.

        Returns
        -------
        numpy.ndarray
            ``(subjects, classes)``, with the subjects in sorted order and the classes as in ``classes_``.
        """
        check_is_fitted(self, "classes_")
        if not isinstance(self._learner, EstimatesMixes):
            raise InputError('To estimate a mix, fit with settings={"features.reference": "estimated"}.')
        mixes: list[np.ndarray] = []
        for _, examples in self._examples_by_subject(X, groups):
            mixes += self._learner.mixes([examples]).values()
        if not mixes:
            raise InputError(
                f"To estimate a mix, fit on at least {FEWEST_SUBJECTS} subjects with each class, and say "
                "whose each trial is with spdnet.with_groups."
            )
        return np.array(mixes)

    def _examples_by_subject(self, X: Any, groups: ArrayLike | None) -> Iterator[tuple[np.ndarray, Examples]]:
        """Each subject's rows of ``X``, and their features."""
        check_is_fitted(self, "classes_")
        given = self._read(X, groups, None if epochs_in(X) else self._like.sfreq)
        given = _match_channels(given, self._like, "the trials of fit")
        names = self._find_subjects(X, given.groups, fitting=False)
        pipeline = self._pipeline
        centres_features = pipeline.features.centred and not pipeline.reference
        if names is None and (centres_features or model_spec(self._model_name()).centres_subjects):
            self._warn_of_no_subjects()
        if groups is not None and pipeline.reference and not self._had_groups:
            warnings.warn("groups has no effect, as the fit had none. Give them to fit too.", stacklevel=3)
        for subject in self._split_by_subject(given, names):
            if centres_features and not pipeline.features.online and len(subject.rows) < 2:
                raise InputError(
                    "Centring a subject's lone trial erases it. Give each subject's trials together, or fit "
                    'with settings={"features.reference": "training"}.'
                )
            record = subject.record("", unscored_labels(subject.rows))
            scope = [Stretch(subject, record.onsets)]
            (array,), (uncentred,) = pipeline.extract(scope), pipeline.uncentred(scope)
            examples = Examples(
                pipeline.reader(array)[:], np.arange(len(array)), record.labels, "", uncentred=uncentred
            )
            yield subject.rows, examples

    def _model_name(self) -> str:
        is_own_model = ":" in self.model
        return self.model if is_own_model else self.model.lower()

    def _config(self) -> Config:
        if self.task not in ("epochs", "sleep"):
            raise unknown_name("task of Classifier called", self.task, ("epochs", "sleep"))
        if not isinstance(self.model, str) or not isinstance(self.settings or {}, Mapping):
            raise InputError('model must be a name such as "spdtransnet", and settings a dictionary.')
        name, task, entry = self._model_name(), self.task, {}
        if task == "epochs" and "trials" not in (presets := model_spec(name).presets):
            task = next(iter(presets))
            entry = {
                section: {
                    key: value for key, value in _ALONE[section].items() if key in type(group).model_fields
                }
                for section, group in Recipe.resolve(name, task, {}).sections.items()
            }
        seed = self.random_state
        seed = seed if isinstance(seed, int | np.integer) else check_random_state(seed).randint(2**31)
        values = {
            "data": ".",
            "seed": int(seed),
            "band": self.band,
            "task": {"name": task},
            "models": {name: entry},
        }
        config = Config.resolve(values, self.settings)
        for section, group in config._groups().items():
            for key in (key for key, value in group if value != getattr(type(group)(), key)):
                if f"{section}.{key}" not in _USED_SETTINGS:
                    raise InputError(f"{section}.{key} has no effect on trials in memory. Leave it out.")
        return config

    def _read(self, X: Any, groups: ArrayLike | None, sfreq: float | None) -> _Given:
        parts = epochs_in(X)
        if not parts:
            _, rate, _ = samples_of((), sfreq, "X")
            trials = as_trials(X, allow_flat=self.task == "sleep")
            names = None if self.ch_names is None else list(self.ch_names)
            if names is not None and not len(set(names)) == len(names) == trials.shape[1]:
                raise InputError(f"ch_names must name each of the {trials.shape[1]} channels of X once.")
            if names is None and trials.shape[1] > trials.shape[2]:
                raise InputError(
                    f"X has shape {trials.shape}: more channels than samples. Transpose it, or give ch_names."
                )
            return _Given(trials, rate, names, stated_subjects(X, groups), None)
        first, *others = (_Given(*samples_of(each, sfreq, "X"), None, float(each.times[0])) for each in parts)
        alike = [first, *(_match_channels(each, first, "the first Epochs of X") for each in others)]
        trials = as_trials(np.concatenate([each.trials for each in alike]), allow_flat=self.task == "sleep")
        if self.ch_names is not None and list(self.ch_names) != first.channels:
            raise InputError(
                f"ch_names differs from the channels of X, {first.channels}. Leave it out, and pick them."
            )
        return first._replace(trials=trials, groups=stated_subjects(X, groups))

    def _split_by_subject(self, given: _Given, names: ArrayLike | None) -> list[_Subject]:
        numbers = group_numbers(names, len(given.trials))
        return [
            _Subject(given.trials, np.flatnonzero(numbers == number), given.sfreq, self.task == "sleep")
            for number in range(numbers.max() + 1)
        ]

    def _dataset(
        self,
        config: Config,
        given: _Given,
        subjects: Sequence[_Subject],
        classes: tuple[str, ...],
        labels: np.ndarray,
    ) -> Dataset:
        _, count, samples = given.trials.shape
        duration, sleep, settings = samples / given.sfreq, self.task == "sleep", config.task_settings
        epoch = getattr(settings, "epoch_seconds", None) or EPOCH_SECONDS
        if sleep and abs(duration - epoch) > 1e-6:
            raise InputError(
                f'task="sleep" takes epochs of {epoch:g} s, and X has {duration:g} s. Cut them so, '
                "or set task.epoch_seconds."
            )
        names = np.arange(len(labels)) if given.groups is None else np.asarray(given.groups)
        records = [each.record(str(names[each.rows[0]]), labels[each.rows]) for each in subjects]
        channels = tuple(given.channels or (f"ch{row}" for row in range(count)))
        if sleep:
            return config.task.dataset(
                records, classes, CommonSignals(channels, given.sfreq, False, ()), duration, settings
            )
        twins = mirrored_classes(classes, settings.mirrored) if isinstance(settings, EpochsSettings) else None
        is_array = given.first_time is None  # Its channels were chosen one by one.
        notes = () if is_array else tuple(other_sensor_cautions(channels))
        return Dataset(
            tuple(records), classes, channels, given.sfreq, duration, False, notes, mirrored_classes=twins
        )


def _centres_each_subject(recipe: Recipe) -> bool:
    if model_spec(recipe.name).centres_subjects:
        return True
    return recipe.features.centred and recipe.features.reference != "training"


def _may_centre_on_training(recipe: Recipe) -> bool:
    """Whether the settings leave the choice open, and the model can do without each subject's own centre."""
    features = recipe.features
    return (
        features.reference == "auto"
        and features.takes_training_reference
        and not model_spec(recipe.name).centres_subjects
    )


def _with_training_reference(recipe: Recipe) -> Recipe:
    return replace(recipe, features=recipe.features.model_copy(update={"reference": "training"}))


def _match_channels(given: _Given, like: _Given, whose: str) -> _Given:
    """``given`` with its channels in the order of ``like``, from which it may not differ otherwise."""
    if given.channels and like.channels and given.channels != like.channels:
        if absent := [name for name in like.channels if name not in given.channels]:
            raise InputError(f"X has no good channel {absent[0]}, unlike {whose}. Restore it.")
        given = given._replace(trials=given.trials[:, [given.channels.index(name) for name in like.channels]])
    if given.first_time is None or like.first_time is None:  # An array does not state when it starts.
        same_start = True
    else:
        same_start = abs(given.first_time - like.first_time) <= 1 / like.sfreq
    same_rate = np.isclose(given.sfreq, like.sfreq, 1e-4)
    if given.trials.shape[1:] != like.trials.shape[1:] or not same_rate or not same_start:
        raise InputError(f"X has {_describe(given)}, and {whose} had {_describe(like)}. Cut them alike.")
    return given


def _describe(given: _Given) -> str:
    start = "" if given.first_time is None else f" from {given.first_time:g} s"
    return f"{given.trials.shape[1]} channels of {given.trials.shape[2]} samples at {given.sfreq:g} Hz{start}"
