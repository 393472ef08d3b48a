"""What we assume of torch's and Lightning's private names."""

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.distributed import DistributedSamplerWrapper

from ntkstop.runtime import internals
from ntkstop.runtime.isolation import measuring
from tests.project import Regressor, fit


def test_an_autograd_node_tells_its_operands_and_its_output():
    x, weight = torch.randn(5, 3).double(), torch.randn(3, 2).double().requires_grad_()
    node = (x @ weight).grad_fn
    assert torch.equal(internals.saved(node, "self"), x)
    assert internals.output_shape(node, 0) == (5, 2)
    assert internals.output_like(node, 0) == {"dtype": torch.float64, "device": x.device}


def test_a_saved_axis_may_count_from_the_end():
    node = torch.ones(2, 3, 4, requires_grad=True).permute(-1, 0, -2).grad_fn
    assert [internals.saved_axis(axis, 3) for axis in internals.saved(node, "dims")] == [2, 0, 1]


def test_moving_towards():
    averages = [torch.zeros(1), torch.ones(1)]
    internals.move_towards(averages, [torch.ones(1), torch.ones(1)], 0.25)
    assert torch.cat(averages).tolist() == [0.25, 1]


def test_a_substituted_parameter_is_used_and_put_back():
    layer = torch.nn.Linear(1, 1, bias=False)
    own = layer.weight
    with internals.substituted(layer, {own: torch.tensor([[3.0]])}):
        assert layer(torch.ones(1)).item() == 3
    assert layer.weight is own


def test_lightnings_own():
    class Doubling(Regressor):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return [2 * part for part in batch]

    module, sampler = Doubling(), [3, 1]
    fit([], module, max_steps=1)
    assert internals.before_transfer(module, [4]) == [8]
    assert internals.wrapped_sampler(DistributedSamplerWrapper(sampler, 1, 0)) is sampler
    averaging = pl.callbacks.StochasticWeightAveraging(0.1)
    averaging.setup(module.trainer, Regressor(), "fit")
    assert isinstance(internals.averaged_module(averaging), Regressor)


def test_writes_are_seen_before_they_happen():
    seen, table, norm = [], torch.zeros(4, 2), torch.nn.BatchNorm1d(2, affine=False)
    with internals.BeforeWrites(lambda tensor: seen.append(tensor.tolist())):
        table.data[0].add_(1)
        torch.add(table, 1)
        torch.nn.functional.batch_norm(table, norm.running_mean, norm.running_var, training=True)
    assert seen == [[0, 0], [0, 0], [1, 1]]


def test_gradient_hooks_are_lifted_and_put_back():
    layer, x = torch.nn.Linear(1, 1), torch.ones(1, requires_grad=True)
    layer.bias.register_hook(lambda gradient: 2 * gradient)
    layer.register_full_backward_pre_hook(lambda module, slopes: (3 * slopes[0],))

    def slope():
        (output := layer(x)).register_hook(lambda gradient: 5 * gradient)
        return torch.autograd.grad(output.sum(), layer.bias)[0].item()

    with measuring(layer):
        assert slope() == 1
    assert slope() == 30


def test_the_functional_collectives_are_listed():
    assert {"all_reduce", "all_to_all_single"} <= {
        n for _, n, _ in internals.functional_collectives()
    }


def test_a_custom_backward_pass_is_given_copies_while_we_measure():
    class Overwriting(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(torch.full_like(x, 3))
            return 3 * x

        @staticmethod
        def backward(context, slope):
            (factor,) = context.saved_tensors
            factor.data *= slope
            slope.data.zero_()
            return factor

    layer = torch.nn.Linear(1, 1)
    slope = torch.full([1], 2.0)
    with measuring(layer):
        output = Overwriting.apply(layer(torch.ones(1)))
        found = [torch.autograd.grad(output, layer.bias, slope, True)[0].item() for _ in range(2)]
    assert found == [6, 6]
