"""Derivatives of `posterior` by what its likelihood is fitted to. Reverse mode takes long to compile."""

import numpy as np

import jaxtopo as jt
from tests.derivatives.test_every_function import IMPEDANCE, SWING, radial
from tests.differences import assert_true_derivatives


def test_probabilities_have_true_derivatives_by_the_impedances(quick_compiles):
    def probability(impedance):
        return jt.posterior(radial(SWING, impedance), temperature=np.array(20.0)).probability

    assert_true_derivatives(probability, (IMPEDANCE,), step=1e-6)
