"""Antithetic paths: each odd path has the normals of the one before it, with the other sign."""

from ..._base.numbers import array_module
from ..._base.types import Numeric


def partners(values: Numeric) -> Numeric:
    """Each path's partner's value. The paths lie along the last axis, in whole pairs."""
    pairs = values.reshape(*values.shape[:-1], values.shape[-1] // 2, 2)
    return array_module(values).flip(pairs, -1).reshape(values.shape)


def pair_means(values: Numeric) -> Numeric:
    """These are independent, where the paths are not."""
    return (values[..., ::2] + values[..., 1::2]) / 2
