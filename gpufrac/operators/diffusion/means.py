"""The mean of a function over stretches along an axis. Halving them finds any jump inside."""

from collections.abc import Callable, Sequence

import numpy as np

from gpufrac.arrays import Array

Function = Callable[[Sequence[Array]], Array]  # of the coordinates

_NODES = np.array([1e-9, 0.25, 0.5, 0.75, 1 - 1e-9])  # the ends stay clear of a jump on a face
_BOOLE, _DIFFERENCE = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, -4, 6, -4, 1]) / 12
_SMOOTH = 1e-9  # of the mean
_HALVINGS = 40
_STRETCHES_AT_ONCE = 2**15


class UnboundedError(Exception):
    def __init__(self, place: Array) -> None:
        self.place = place


def _sampled(function: Function, stretches: Array, axis: int) -> Array:
    """`stretches` has a row for each coordinate of their starts, and one for their lengths."""
    place = list(stretches[:-1, :, None])
    place[axis] = place[axis] + stretches[-1, :, None] * _NODES
    return np.broadcast_to(function(place), place[axis].shape)


def _by_halving(function: Function, stretches: Array, axis: int) -> Array:
    means, peaks = np.zeros((2, count := stretches.shape[1]))
    owners = np.arange(count)
    for level in range(_HALVINGS + 1):
        sizes = np.abs(values := _sampled(function, stretches, axis))
        if level <= _HALVINGS // 2:
            np.maximum.at(peaks, owners, sizes.max(axis=1))
        elif (growth := sizes.max(axis=1) - 2 * peaks[owners]).max() > 0:  # which that of a jump does not
            raise UnboundedError(stretches[:-1, growth.argmax()])
        is_rough = np.abs(values @ _DIFFERENCE) > _SMOOTH * 2 ** (level / 2) * (sizes @ _BOOLE)
        is_rough &= level < _HALVINGS and len(owners) < 16 * _STRETCHES_AT_ONCE
        means += np.bincount(owners, np.where(is_rough, 0, values @ _BOOLE), count) / 2**level
        if not is_rough.any():
            break
        owners, stretches = owners[is_rough].repeat(2), stretches[:, is_rough].repeat(2, axis=1)
        stretches[-1] /= 2
        stretches[axis, 1::2] += stretches[-1, 1::2]
    return means


def _jumps(function: Function, stretches: Array, axis: int) -> Array:
    values = _sampled(function, stretches, axis)
    return np.asarray(np.abs(values @ _DIFFERENCE) > np.ptp(values, axis=1) / 24 + _SMOOTH * np.abs(values[:, 0]))


def _for_each(
    measure: Callable[[Function, Array, int], Array], function: Function, axis: int, *stretches: Array
) -> Array:
    shaped = np.broadcast_arrays(*stretches)
    flat, found = [own.ravel() for own in shaped], np.empty(shaped[0].size)
    for first in range(0, len(found), _STRETCHES_AT_ONCE):
        part = slice(first, first + _STRETCHES_AT_ONCE)
        found[part] = measure(function, np.array([own[part] for own in flat]), axis)
    return found.reshape(shaped[0].shape)


def means_of(function: Function, starts: Sequence[Array], axis: int, lengths: Array) -> Array:
    return _for_each(_by_halving, function, axis, *starts, lengths)


def has_jump(function: Function, starts: Sequence[Array], axis: int, lengths: Array) -> Array:
    """One that is large beside its other changes there."""
    return _for_each(_jumps, function, axis, *starts, lengths) > 0
