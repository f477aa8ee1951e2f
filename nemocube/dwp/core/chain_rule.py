"""Derivatives of products, quotients and exponentials, to any order.

They turn the derivatives of an interpolated logarithm into those of the value itself.
"""

import itertools
from collections.abc import Iterable, Iterator
from math import comb, prod

import numpy as np

from ...array_types import Floats
from ..weights import Order

ByOrder = dict[Order, Floats]  # a function's value and derivatives, each under its order


def _below(order: Order) -> Iterator[Order]:
    return itertools.product(*(range(n + 1) for n in order))


def with_lower_orders(orders: Iterable[Order]) -> list[Order]:
    """The given orders and all the lower ones that the chain rule needs, lowest first."""
    return sorted({low for order in orders for low in _below(order)}, key=lambda o: (sum(o), [-n for n in o]))


def _leibniz(f: ByOrder, g: ByOrder, order: Order, shift: Order | None = None) -> Floats:
    """The derivative of f times g (or times the `shift` derivative of g), from the terms that f has."""
    top = order if shift is None else tuple(np.add(order, shift).tolist())
    terms = (
        prod(map(comb, order, low)) * f[low] * g[tuple(n - k for n, k in zip(top, low, strict=True))]
        for low in _below(order)
        if low in f
    )
    return sum(terms, start=np.zeros(()))


def product(f: ByOrder, g: ByOrder) -> ByOrder:
    return {order: _leibniz(f, g, order) for order in f}


def quotient(f: ByOrder, g: ByOrder) -> ByOrder:
    result: ByOrder = {}
    for order in f:
        result[order] = (f[order] - _leibniz(result, g, order)) / g[(0,) * len(order)]
    return result


def exp(f: ByOrder) -> ByOrder:
    result: ByOrder = {}
    for order in f:
        if not any(order):
            result[order] = np.exp(f[order])
            continue
        first = next(a for a, n in enumerate(order) if n)
        unit = tuple(int(a == first) for a in range(len(order)))
        result[order] = _leibniz(result, f, tuple(n - u for n, u in zip(order, unit, strict=True)), unit)
    return result
