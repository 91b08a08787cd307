import torch
from torch.testing import assert_close

from spdnet.nn import SPDAttention
from spdnet.nn._encoder import EncoderLayer


def test_a_layer_in_training_equals_plain_dropout_with_the_same_seed():
    torch.manual_seed(0)
    layer = EncoderLayer(SPDAttention(3, 2), size=6, feedforward=20, dropout=0.3).double()
    tokens, cotangent = torch.randn(2, 4, 5, 6, dtype=torch.float64)

    def plain(x):
        x = layer.attention_norm(x + layer.dropout(layer.attention(x)))
        update = layer.narrow(layer.dropout(layer.widen(x).relu()))
        return layer.feedforward_norm(x + layer.dropout(update))

    def output_and_gradients(function):
        torch.manual_seed(1)
        output = function(tokens)
        return output, torch.autograd.grad(output, list(layer.parameters()), cotangent)

    assert_close(output_and_gradients(layer), output_and_gradients(plain))
