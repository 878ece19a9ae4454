"""The samples of a sweep: how many there are, and the value of each sampled name in each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile
from gpufrac.files.per_sample import PerSample, is_per_sample, per_sample
from gpufrac.operators.operator import describe_samples
from gpufrac.problem.axes import MAX_CASES
from gpufrac.problem.distributions import Distribution, distribution, is_distribution

SEED_BITS = 53
_SOBOL_BITS = 30

Sampled = Distribution | PerSample
"""Where the values of a sampled name come from."""


def is_sampled(value: Any) -> bool:
    """Say whether the user's value for alpha or a parameter differs from sample to sample."""
    return is_distribution(value) or is_per_sample(value)


def sampled(key: str, value: Any) -> Sampled:
    """Check a value for which `is_sampled` holds."""
    return distribution(key, value) if is_distribution(value) else per_sample(key, value)


def row_text(number: int) -> str:
    """Return the words by which a message names a sample. Samples count from 0, and the rows of a table from 1."""
    return f"sample {number} (row {number + 1})"


@dataclass(frozen=True)
class Samples:
    """The axis `sample` of a sweep, and the coordinates along it."""

    numbers: Array  # 0, 1, 2, …, or some of those
    values: dict[str, Array]  # of alpha and the parameters, as far as they are sampled
    descriptions: dict[str, str]  # of where those values come from
    files: tuple[DataFile, ...]
    seed: int | None  # None if nothing is random
    has_sensitivity: bool  # The samples are laid out for Sobol indices; see `_saltelli_design`.

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice) -> "Samples":
        values = {name: column[rows] for name, column in self.values.items()}
        return replace(self, numbers=self.numbers[rows], values=values)


def _sobol_points(count: int, dimensions: int, seed: int) -> Array:
    """Return the first points of a scrambled Sobol sequence in the open unit cube, with shape (dimensions, count)."""
    from scipy.stats import qmc  # It takes a while to import.

    engine = qmc.Sobol(dimensions, bits=_SOBOL_BITS, seed=np.random.default_rng(seed))
    points = engine.random_base2((count - 1).bit_length())[:count]
    # The points are multiples of 2^−bits. Half a unit more keeps them off 0, where a quantile may be infinite.
    return np.asarray(points.T + 2.0 ** -(_SOBOL_BITS + 1))


def _saltelli_design(count: int, dimensions: int, seed: int) -> Array:
    """Return the points for Sobol indices, with shape (dimensions, count·(dimensions + 2)).

    They are two independent sets A and B, and then for each dimension the set A with that dimension taken from B. This
    is the design of `scipy.stats.sobol_indices`.
    """
    first, second = np.split(_sobol_points(count, 2 * dimensions, seed), 2)
    is_swapped = np.eye(dimensions, dtype=bool)[:, :, None]
    return np.hstack([first, second, *np.where(is_swapped, second, first)])


def _count(given: Any, arrays: Sequence[PerSample], distributions: Mapping[str, Distribution]) -> int:
    """Return the number of samples, on which the key `samples` and all arrays with a row for each must agree."""
    counts = {f"{array.key} has {len(array):,}": len(array) for array in arrays}
    if given is not None:
        counts[f"samples = {shown(given)}"] = checks.count("samples", given, MAX_CASES)
    if len(set(counts.values())) > 1:
        one_of_each = {count: text for text, count in counts.items()}
        raise InputError(f"the numbers of samples differ: {' and '.join(one_of_each.values())}; make them the same")
    if not counts and distributions:
        name, drawn = next(iter(distributions.items()))
        raise InputError(f"{name} = {drawn.description} is drawn at random; add samples = 1024, say, to the sweep")
    return max(counts.values(), default=1)


def _check_sensitivity(count: int, dimensions: int, others: Sequence[str]) -> None:
    """Refuse Sobol indices unless distributions are all that varies. `others` names whatever else does."""
    if others or not dimensions:
        obstacle = f"{others[0]} has none" if others else "this sweep has none"
        raise InputError(
            f"sensitivity = true needs a distribution, such as {{ uniform = [0, 1] }}, for all that differs between "
            f"the samples, and {obstacle}"
        )
    if count & (count - 1) or count < 2:
        raise InputError(
            f"sensitivity = true needs a power of 2 for samples = {count}; take {2 ** max(1, count.bit_length())}"
        )
    if count * (dimensions + 2) > MAX_CASES:
        raise InputError(
            f"sensitivity = true solves {dimensions + 2} cases for each of samples = {count}, and a sweep may have "
            f"{MAX_CASES:,}; take fewer samples"
        )


def _description(source: Sampled) -> str:
    return source.description if isinstance(source, Distribution) else describe_samples(source)


def make_samples(
    sources: Mapping[str, Sampled],
    data: Sequence[PerSample],
    *,
    has_noise: bool,
    count: Any,
    seed: Any,
    sensitivity: Any,
) -> Samples | None:
    """Return the samples of a sweep, or None if it has none.

    Parameters
    ----------
    sources
        Where each sampled name gets its values.
    data
        The problem's data and coefficients that have a row for each sample.
    has_noise
        Whether the problem has noise, of which each sample is one path.
    count, seed, sensitivity
        The keys `samples`, `seed` and `sensitivity`, as the user gave them.
    """
    seed = checks.count("seed", seed, 2**SEED_BITS - 1, least=0)
    distributions = {name: source for name, source in sources.items() if isinstance(source, Distribution)}
    columns = {name: source for name, source in sources.items() if isinstance(source, PerSample)}
    arrays = [*columns.values(), *data]
    base_count = _count(count, arrays, distributions)
    if checks.flag("sensitivity", sensitivity):
        _check_sensitivity(base_count, len(distributions), [array.key for array in arrays] + ["noise"] * has_noise)
    if not (sources or data or has_noise):
        if count is not None:
            raise InputError(
                f"samples = {shown(count)} would solve the same case each time; give alpha or a parameter a "
                "distribution, such as { uniform = [0.5, 1] }, or add noise"
            )
        return None

    values = {name: column.numbers() for name, column in columns.items()}
    total = base_count
    if distributions:
        design = _saltelli_design if sensitivity else _sobol_points
        points = design(base_count, len(distributions), seed)
        total = points.shape[1]
        values |= {name: drawn.quantiles(row) for (name, drawn), row in zip(distributions.items(), points, strict=True)}
    return Samples(
        numbers=np.arange(total),
        values={name: values[name] for name in sources},
        descriptions={name: _description(source) for name, source in sources.items()},
        files=tuple(dict.fromkeys(column.file for column in columns.values() if column.file)),
        seed=seed if distributions or has_noise else None,
        has_sensitivity=sensitivity,
    )
