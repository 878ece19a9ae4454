"""The generator, and the Brownian motions that are made of it."""

import brownian_reference as reference
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gpufrac.backend import brownian
from gpufrac.backend.brownian import BrownianMotions
from gpufrac.backend.choice import open_backend
from gpufrac.backend.philox import philox


def drawn(backend, steps, samples, streams=(0,), key=0, chunks=None):
    opened = open_backend(backend)
    motions = BrownianMotions(opened, key, np.array(samples), np.array(streams), steps)
    return np.concatenate([opened.download(motions.advance(count))[:, 1:] for count in chunks or [steps]], axis=1)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((2**32 - 1,) * 4, (2**32 - 1,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_the_known_answers_of_random123(counter, key, expected):
    assert philox(tuple(np.uint64(counter)), tuple(np.uint64(key))) == expected
    assert tuple(reference.philox(counter, key)) == expected


@pytest.mark.parametrize(("steps", "chunks"), [(1, [1]), (16, [16]), (12, [5, 1, 6]), (300, [290, 10])])
@pytest.mark.parametrize("streams", [[0], [3, 1, 2, 7, 2**31 + 5]])
def test_the_motions_equal_their_definition(kernel_backend, steps, chunks, streams):
    samples = [6, 0, 9_999_999, 6, 5]
    seed = 2**53 - 2
    found = drawn(kernel_backend, steps, samples, streams, key=seed + (3 << 53), chunks=chunks)
    for row in (0, 2, 4):
        expected = reference.increments(steps, seed, samples[row], streams[-1], unknown=3)
        np.testing.assert_allclose(found[row, :, -1], expected, rtol=0, atol=1e-14)
    assert np.array_equal(found[0], found[3])


@given(st.integers(1, 400), st.integers(2, 9), st.integers(0, 2**53 - 1))
def test_every_number_of_steps_sees_the_same_motion(steps, factor, key):
    fine = drawn("cpu", steps * factor, [1, 2], key=key)
    coarse = drawn("cpu", steps, [1, 2], key=key)
    np.testing.assert_allclose(fine.reshape(2, steps, factor).sum(axis=2), coarse[..., 0], rtol=0, atol=1e-13)


@pytest.mark.parametrize("steps", [8, 7])
def test_increments_are_independent_and_normal(steps):
    values = drawn("cpu", steps, range(160_000), streams=[0, 1]) * steps**0.5
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.01
    of_quartets = values.reshape(40_000, -1)  # four samples, the steps and the streams
    for power in (1, 2):
        correlations = np.corrcoef(of_quartets.T**power) - np.eye(of_quartets.shape[1])
        assert np.abs(correlations).max() < 0.025  # five standard errors, for some thousand pairs


def test_steps_shorter_than_the_deepest_cell_still_have_their_variance():
    values = drawn("cpu", 3 * 2**20 + 1, range(4), chunks=[20_000]).ravel() * (3 * 2**20) ** 0.5
    assert values.var() == pytest.approx(1, abs=0.02)
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.015


def test_the_cpu_backend_takes_the_kernel(monkeypatch):
    monkeypatch.setattr(brownian, "_walk_with_numpy", lambda *_: pytest.fail("NumPy drew the motions"))
    assert np.isfinite(drawn("cpu", 4, [0])).all()
