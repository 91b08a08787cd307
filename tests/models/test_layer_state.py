"""Every public network and layer with state, under checkpoints and the loop that freezes batch norm."""

import copy
import gc
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.optim.swa_utils import update_bn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from spdnet import models
from spdnet.features import CovarianceTokens
from spdnet.nn import BiMap, Covariance, EuclideanBatchNorm, LogEig, SincFilterBank, SPDBatchNorm

SIZES = {"n_chans": 2, "n_times": 200, "sfreq": 100}
TWO_BANDS = {"bands": [None, (8, 13)]}
TINY = {"side": 3, "feedforward": 6, "classifier_width": 10}
SMALL_SETTINGS = {
    "CausalTransformer": {"width": 4, "feedforward": 4, "features": TWO_BANDS},
    "Conformer": {"filters": 4, "layers": 1, "feedforward": 4, "classifier_width": 4},
    "DeepSleepNet": {"width": 2, "hidden": 4},
    "EEGNet": {"filters": 2, "hidden": 8},
    "EEGSPDNet": {"filters": 4, "blocks": 2},
    "Green": {"wavelets": 2, "hidden": (4,)},
    "IITNet": {"width": 2, "hidden": 4},
    "MAtt": {"temporal_filters": 4, "side": 3},
    "SPDNet": {"features": TWO_BANDS},
    "SPDTransNet": TINY | {"features": TWO_BANDS},
    "SPDTransNetPlus": TINY,
    "SleepVGG16": {"width": 2, "classifier_width": 32, "batch_norm": True},
    "TSMNet": {"spatial_filters": 6, "side": 3},
    "TensorCSPNet": {"features": TWO_BANDS},
}
NETWORKS = [name for name in models.__all__ if issubclass(getattr(models, name), nn.Module)]
# Subjects 5 and 9 have one example each, which batch norm normalises by their running statistics.
GROUPS = torch.tensor([3, 3, 3, 5, 7, 7, 7, 9])


class FromLayers(nn.Module):
    def __init__(self, per_subject, **options):
        super().__init__()
        self.front = nn.Sequential(
            SincFilterBank(100, [(4, 8), (8, 30)], n_taps=9), Covariance(), BiMap(2, 2)
        )
        self.norm = SPDBatchNorm(2, n_bands=2, per_subject=per_subject, **options)
        self.log = LogEig()

    def forward(self, x, groups):
        matrices = self.front(x)
        if self.norm.per_subject:
            return self.log(self.norm(matrices, 0 if groups is None else groups))
        # Two calls, of which one is on a lone matrix and so depends on the running statistics.
        return self.log(torch.cat([self.norm(matrices[1:]), self.norm(matrices[:1])]))


class OrdinaryNorm(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = EuclideanBatchNorm(2)

    def forward(self, x, groups):
        # The second call is on a lone example, and so depends on the running statistics.
        return torch.cat([self.norm(x[1:, :, 0]), self.norm(x[:1, :, 0])])


LAYERS = {
    "EuclideanBatchNorm": OrdinaryNorm,
    "CovarianceTokens": partial(CovarianceTokens, **SIZES, **TWO_BANDS),
    "SPDBatchNorm": partial(FromLayers, per_subject=False),
    "SPDBatchNorm by subject": partial(FromLayers, per_subject=True),
    "SPDBatchNorm arithmetic": partial(FromLayers, per_subject=True, reference="arithmetic"),
    "SPDBatchNorm logeuclid": partial(FromLayers, per_subject=False, metric="logeuclid"),
    "SPDBatchNorm logchol": partial(FromLayers, per_subject=True, metric="logchol"),
    "SPDBatchNorm wasserstein": partial(
        FromLayers, per_subject=True, metric="wasserstein", learn_metric=True
    ),
}
every_model = pytest.mark.parametrize("name", [*NETWORKS, *LAYERS])
every_kind_of_state = pytest.mark.parametrize(
    "name", ["TSMNet", "SPDBatchNorm", "SPDBatchNorm by subject", "EuclideanBatchNorm"]
)
both_checkpoints = pytest.mark.parametrize("reentrant", [False, True], ids=["hooks", "reentrant"])
with_and_without_groups = pytest.mark.parametrize("groups", [None, GROUPS], ids=["pooled", "groups"])


def build(name):
    torch.manual_seed(0)
    if name in LAYERS:
        return LAYERS[name]().double()
    return getattr(models, name)(**SIZES, n_outputs=2, **SMALL_SETTINGS.get(name, {})).double()


def signals(seed):
    """With gains that differ between examples and batches, so that the statistics move."""
    draw = partial(torch.randn, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return (draw(8, 2, 200) * (0.3 * draw(8, 2, 1) + 0.3 * draw(2, 1)).exp()).requires_grad_()


def loss_of(outputs, weight=1):
    return (outputs.flatten() * (weight * torch.arange(outputs.numel())).cos()).sum()


def call_plainly(function, *inputs):
    return function(*inputs)


def assert_same_as_plain(name, train, reentrant):
    """``train(model, call)`` runs backward passes, and returns the inputs that they gave gradients to."""
    results = []
    for call in call_plainly, partial(checkpoint, use_reentrant=reentrant):
        model = build(name)
        inputs = train(model, call)
        gradients = [each.grad for each in (*inputs, *model.parameters())]
        results.append({"gradients": gradients, "state": model.state_dict()})
    assert any(each.any() for each in results[0]["gradients"])
    assert_close(results[1], results[0], rtol=1e-6, atol=1e-7)


@every_model
@both_checkpoints
@with_and_without_groups
def test_a_checkpoint_changes_neither_gradients_nor_statistics(name, reentrant, groups):
    def train(model, call):
        first, second, third = signals(0), signals(1), signals(2)
        loss_of(call(model, first, groups)).backward()
        (loss_of(call(model, second, groups)) + loss_of(call(model, third, groups))).backward()
        return first, second, third

    assert_same_as_plain(name, train, reentrant)


def one_batch_three_times(model, call):
    x = signals(1)
    sum(loss_of(call(model, x, GROUPS), weight) for weight in (1, 2, 3)).backward()
    return [x]


def one_batch_with_its_backward_passes_in_any_order(model, call):
    x = signals(1)
    losses = [loss_of(call(model, x, GROUPS), weight) for weight in (1, 2, 3)]
    for number in 1, 0, 2:
        losses[number].backward()
    return [x]


def one_batch_in_every_step(model, call):
    x = signals(1)
    for _ in range(3):
        loss_of(call(model, x, GROUPS)).backward()
    return [x]


def several_calls_in_one_checkpoint(model, call):
    def function(x, other):
        return model(x, GROUPS) + 2 * model(other, GROUPS + 2) + 3 * model(x, GROUPS)

    x, other = signals(1), signals(2)
    (loss_of(call(function, x, other)) + loss_of(call(function, x, other), 2)).backward()
    return [x, other]


def nested_checkpoints(model, call):
    def function(x):
        return call(model, x, GROUPS).sin()

    x = signals(1)
    (loss_of(call(function, x)) + loss_of(call(function, x), 2)).backward()
    return [x]


def a_graph_that_is_kept_over_another_step(model, call):
    x = signals(1)
    loss = loss_of(call(model, x, GROUPS))
    loss.backward(retain_graph=True)
    loss_of(call(model, x, GROUPS), 2).backward()
    loss.backward()
    return [x]


def other_passes_before_the_backward_pass(model, call):
    x = signals(1)
    loss = loss_of(call(model, x, GROUPS))
    call(model, x, GROUPS)
    with torch.no_grad():
        model(signals(2), GROUPS + 1)
    loss.backward()
    return [x]


@every_kind_of_state
@both_checkpoints
@pytest.mark.parametrize(
    "schedule",
    [
        one_batch_three_times,
        one_batch_with_its_backward_passes_in_any_order,
        one_batch_in_every_step,
        several_calls_in_one_checkpoint,
        nested_checkpoints,
        a_graph_that_is_kept_over_another_step,
        other_passes_before_the_backward_pass,
    ],
)
def test_each_repeat_finds_the_state_of_its_own_pass(name, reentrant, schedule):
    def train(model, call):
        model(signals(0), GROUPS)
        return schedule(model, call)

    assert_same_as_plain(name, train, reentrant)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("SPDTransNet", "front"),
        ("TSMNet", "norm"),
        ("EEGNet", "separable"),
        ("SPDNet", "blocks"),
        ("SPDBatchNorm", "norm"),
        ("SPDBatchNorm by subject", "front"),
    ],
)
@both_checkpoints
def test_a_checkpoint_around_a_part(name, part, reentrant):
    def train(model, call):
        module, inputs = getattr(model, part), [signals(seed) for seed in range(3)]
        module.forward = partial(call, module.forward)
        sum(loss_of(model(x, GROUPS)) for x in inputs).backward()
        return inputs

    assert_same_as_plain(name, train, reentrant)


@every_kind_of_state
@both_checkpoints
def test_a_checkpoint_after_a_probe_and_across_a_change_of_unit(name, reentrant):
    def train(model, call):
        with torch.no_grad():
            model(signals(9), 0)
        inputs = [signals(seed) for seed in range(3)]
        scales = 1, 1e3, 1e3
        losses = [loss_of(call(model, scale * x, GROUPS)) for scale, x in zip(scales, inputs, strict=True)]
        sum(losses).backward()
        return inputs

    assert_same_as_plain(name, train, reentrant)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
@pytest.mark.filterwarnings(
    "ignore:The .grad attribute of a Tensor"
)  # The compiler reads it at a graph break.
@pytest.mark.long
@both_checkpoints
def test_a_checkpoint_around_a_compiled_front(reentrant):
    def train(model, call):
        torch.compiler.reset()
        front = model.front if call is call_plainly else torch.compile(model.front, backend="aot_eager")
        inputs = [signals(0), signals(1)]
        for x in inputs:
            loss_of(call(front, x, GROUPS)).backward()
        return inputs

    assert_same_as_plain("Conformer", train, reentrant)


def count_batch_norms():
    gc.collect()
    return sum(type(each) is SPDBatchNorm for each in gc.get_objects())


@both_checkpoints
def test_the_copies_for_repeats_neither_pile_up_nor_are_pickled(reentrant):
    model, counts = build("SPDBatchNorm by subject"), []
    for seed in range(6):
        loss_of(checkpoint(model, signals(seed), GROUPS, use_reentrant=reentrant)).backward()
        if seed in (2, 5):
            counts.append(count_batch_norms())
    assert counts[0] == counts[1]
    waiting = checkpoint(model, signals(0), GROUPS, use_reentrant=reentrant)
    for other in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert_close(other.state_dict(), model.state_dict())
    loss_of(waiting).backward()


def test_a_repeat_of_an_unknown_batch_warns_and_changes_no_statistics():
    model = build("CovarianceTokens")
    noisy = nn.Sequential(nn.Dropout(0.5), model)
    loss = loss_of(checkpoint(noisy, signals(0), use_reentrant=True, preserve_rng_state=False))
    state = copy.deepcopy(model.state_dict())
    with pytest.warns(RuntimeWarning, match="preserve_rng_state"):
        loss.backward()
    assert_close(model.state_dict(), state)


def freeze_batch_norm(model):
    for module in model.modules():
        if isinstance(module, _BatchNorm):
            module.eval()


@every_model
@with_and_without_groups
def test_frozen_batch_norm_reads_its_statistics_and_keeps_them(name, groups):
    model = build(name)
    model(1e-5 * signals(0), groups)
    state, x = copy.deepcopy(model.state_dict()), 2e-5 * signals(1)
    # The oracle is evaluation mode, except in the layers that draw random numbers.
    expected = copy.deepcopy(model)
    for module in expected.modules():
        if "running_mean" in module.state_dict() or "pooled" in module.state_dict():
            module.eval()

    freeze_batch_norm(model)
    outputs = []
    for each in model, expected:
        torch.manual_seed(0)
        outputs.append(each(x, groups))
    assert_close(outputs[0], outputs[1])
    assert_close(model.state_dict(), state, rtol=0, atol=0)

    model.train()(x, groups)
    assert any(not torch.equal(values, state[key]) for key, values in model.state_dict().items())


@every_kind_of_state
def test_update_bn_measures_a_frozen_model_as_any_other(name):
    frozen, plain = build(name), build(name)
    freeze_batch_norm(frozen)
    for model in frozen, plain:
        model.forward = partial(model.forward, groups=GROUPS)
        update_bn([signals(0), signals(1)], model)
    assert_close(frozen.state_dict(), plain.state_dict())
    assert not torch.equal(frozen.eval()(signals(0)), build(name)(signals(0), GROUPS))


@pytest.mark.parametrize("name", NETWORKS)
def test_training_warns_only_if_most_subjects_have_one_example(name):
    torch.manual_seed(0)
    x = 1e-5 * torch.randn(8, 2, 200)
    network = getattr(models, name)(n_outputs=2, **SIZES, **SMALL_SETTINGS.get(name, {}))
    for _ in range(2):
        network(x, GROUPS)
    one_each = 10 + torch.arange(8)
    network(x, one_each)
    with pytest.warns(UserWarning, match="only one example"):
        network(x, one_each)
