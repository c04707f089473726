"""Arithmetic on sockets and constants, which adds a node only where a value varies."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import bpy
import numpy as np

from .graph import Graph

# A socket, a number, or three numbers.
Operand: TypeAlias = Any


def is_socket(operand: Operand) -> bool:
    return isinstance(operand, bpy.types.NodeSocket)


def is_number(operand: Operand, number: float) -> bool:
    return not is_socket(operand) and bool(np.all(np.equal(operand, number)))


def are_equal(first: Operand, second: Operand) -> bool:
    if is_socket(first) or is_socket(second):
        return is_socket(first) and is_socket(second) and first == second
    return bool(np.allclose(first, second))


def _is_scalar(operand: Operand) -> bool:
    return operand.type == "VALUE" if is_socket(operand) else np.ndim(operand) == 0


class Arithmetic:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def _node(self, operation: str, *operands: Operand) -> Operand:
        if all(map(_is_scalar, operands)):
            return self._graph.math(operation, *operands)
        vectors = (one if is_socket(one) else np.broadcast_to(one, 3).tolist() for one in operands)
        return self._graph.vector(operation, *vectors)

    def multiply(self, first: Operand, second: Operand) -> Operand:
        if is_number(first, 0) or is_number(second, 0):
            return 0.0
        if is_number(first, 1) or is_number(second, 1):
            return second if is_number(first, 1) else first
        if is_socket(first) or is_socket(second):
            return self._node("MULTIPLY", first, second)
        return np.multiply(first, second)

    def add(self, *operands: Operand) -> Operand:
        total: Operand = sum(
            (np.array(one) for one in operands if not is_socket(one)), np.array(0.0)
        )
        total = float(total) if total.ndim == 0 else total
        for socket in filter(is_socket, operands):
            total = socket if is_number(total, 0) else self._node("ADD", total, socket)
        return total

    def divide(self, first: Operand, second: Operand) -> Operand:
        """Return the quotient, which is 0 for a divisor of 0, as in Cycles."""
        if is_socket(second):
            return self._node("DIVIDE", first, second)
        return self.multiply(first, 1 / second if second else 0.0)

    def complement(self, number: Operand) -> Operand:
        return self._node("SUBTRACT", 1.0, number) if is_socket(number) else 1 - number

    def clamp(self, operand: Operand) -> Operand:
        """Return a number, or a colour's grey, within 0..1."""
        if not is_socket(operand):
            return float(np.clip(np.mean(operand), 0, 1))
        return self._graph.node("Clamp", operand).outputs[0]

    def weighted_sum(self, weights: Sequence[Operand], values: Sequence[Operand]) -> Operand:
        return self.add(*(self.multiply(*pair) for pair in zip(weights, values, strict=True)))

    def weighted_mean(self, weights: Sequence[Operand], values: Sequence[Operand]) -> Operand:
        """Return the mean. Where all that count are equal it is that very value, with no node."""
        pairs = [pair for pair in zip(weights, values, strict=True) if not is_number(pair[0], 0)]
        first = pairs[0][1] if pairs else values[0]
        if all(are_equal(first, value) for _, value in pairs):
            return first
        return self.divide(self.weighted_sum(weights, values), self.add(*weights))
