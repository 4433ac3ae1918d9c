import jax
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.inference.methods import METHODS
from jaxtopo.sweeps import batched
from jaxtopo.threads import one_blas_thread


@pytest.fixture(scope="module")
def cases():
    return jt.simulate(jax.random.key(0), jt.feeder("ieee37"), runs=50, samples=50)


@pytest.mark.parametrize("batch_size", [None, 1, 3, 7, 100])
def test_any_batch_size_gives_every_run_once_and_in_order(batch_size):
    rows, shift = np.arange(14.0).reshape(7, 2), np.array([1.0, 2.0])
    sums = batched(lambda row, shift: (row * shift).sum(), batch_size=batch_size)(rows, shift)
    np.testing.assert_array_equal(sums, rows @ shift)


# Some releases of jaxlib deadlock on batched LAPACK calls, but only at a real size.
@pytest.mark.timeout(400)
def test_one_vmap_over_fifty_detailed_runs_matches_them_one_by_one(cases):
    detailed = jt.method("detailed")
    with one_blas_thread():
        together = jax.device_get(jax.jit(jax.vmap(detailed))(cases))
        alone = jax.jit(detailed)
        for run in range(50):
            estimate = alone(jax.tree.map(lambda leaf, run=run: leaf[run], cases))
            np.testing.assert_array_equal(together.b[run], estimate.b)
            np.testing.assert_allclose(together.relaxed[run], estimate.relaxed, atol=0.02)
    assert together.ok.all()


@pytest.mark.parametrize("name", METHODS)
def test_batched_estimators_lower_for_cuda(cases, name):
    exported = jax.export.export(batched(METHODS[name], batch_size=50), platforms=["cuda"])(cases)
    assert exported.out_avals[0].shape == (50, 40)
    assert "lapack_" not in exported.mlir_module()
