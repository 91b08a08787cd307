import pytest
import torch
from pyriemann.geometry.base import invsqrtm
from torch.autograd import gradcheck
from torch.testing import assert_close

from spdnet import InputError
from spdnet.geometry import augment, unvectorize, vectorize, whiten


def test_whitening_is_the_symmetric_congruence(spd):
    matrices, reference = spd(5), spd()
    root = torch.from_numpy(invsqrtm(reference.numpy()))
    assert_close(whiten(matrices, reference), root @ matrices @ root)
    assert_close(
        whiten((matrices * 1e-24).float(), (reference * 1e-24).float()), (root @ matrices @ root).float()
    )
    assert gradcheck(whiten, (matrices.requires_grad_(), reference.requires_grad_()))
    with pytest.raises(InputError, match="G is not positive definite"):
        whiten(matrices, -reference)


def test_augmentation_has_the_matrix_as_schur_complement(spd):
    matrices, features = spd(5, 1), torch.randn(3, 4, 2, dtype=torch.float64)
    augmented = augment(matrices, features)
    assert_close(augmented.inverse()[..., :4, :4], matrices.inverse().expand(5, 3, 4, 4))
    assert_close(augmented[0, :, :4, 4:], features)
    assert_close(augmented[0, 0, 4:, 4:], torch.eye(2).double())
    with pytest.raises(InputError, match=r"needs \(\.\.\., 4, k\)"):
        augment(matrices, features.mT)


def test_vectors_run_along_rows():
    matrix = torch.tensor([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
    assert vectorize(matrix, isometric=False).tolist() == [1, 2, 3, 4, 5, 6]
    with pytest.raises(InputError, match="such as 10"):
        unvectorize(torch.ones(7))


@pytest.mark.parametrize("n", [1, 2, 9])
def test_vectorisation_is_an_invertible_isometry(n, spd):
    matrices = spd(2, 3, n=n)
    assert_close(vectorize(matrices).norm(dim=-1), torch.linalg.matrix_norm(matrices), rtol=1e-14, atol=0)
    assert_close(unvectorize(vectorize(matrices)), matrices)
    assert torch.equal(unvectorize(vectorize(matrices, isometric=False), isometric=False), matrices)
    assert unvectorize(vectorize(matrices[:0])).shape == (0, 3, n, n)


def test_augmentation_refuses_missing_features(spd):
    features = torch.ones(3, 4, 1)
    features[2, 0] = torch.nan
    with pytest.raises(InputError, match=r"A\[2\] contains NaN"):
        augment(spd(3), features)


def test_augmentation_refuses_an_indefinite_matrix(spd):
    matrices = spd(3)
    matrices[1] *= -1
    with pytest.raises(InputError, match=r"X\[1\] is not positive definite"):
        augment(matrices, torch.ones(3, 4, 1))
