"""Chooses by cost how a fit starts, and how it measures curvature."""

from typing import NamedTuple

from hybrid_optax.problems._problem import CHUNK_SIZE, Problem

_MOST_PARAMS_FOR_A_MATRIX = 1024
_MOST_OPERATIONS, _OPERATIONS_A_NUMBER = 2**32, 4
_MOST_ENTRIES = 2**22
_ROWS_SAMPLED_A_PARAM, _FEWEST_ROWS_A_PARAM = 32, 2
_NUMBERS_AT_ONCE = 2**23


class Plan(NamedTuple):
    """What is compiled for a fit depends on this.

    Attributes:
        has_stages: Whether the fit starts with stages, and not with Newton's steps.
        matrix_rows: The rows that a Hessian matrix is measured on, or 0 if there is none.
        products_at_once: How many of its columns are measured together.
        has_secants: Whether there is room for the matrix of the secant steps.
    """

    has_stages: bool
    matrix_rows: int
    products_at_once: int
    has_secants: bool = True


def plan_for(problem: Problem, width: int, rows_in_memory: int) -> Plan:
    """Newton's method starts where a Hessian on all the rows is cheap.

    `problem` is captured, and `width` is the number of params.
    """
    size, work = problem.evaluation_size, problem.numbers_per_gradient
    at_once = min(max(1, _NUMBERS_AT_ONCE // (work * min(size, CHUNK_SIZE))), max(1, width))
    if width > _MOST_PARAMS_FOR_A_MATRIX:
        return Plan(True, 0, at_once, has_secants=False)
    affordable = _MOST_OPERATIONS // max(1, width * (width + _OPERATIONS_A_NUMBER * work))
    if size <= min(affordable, rows_in_memory) and size * width <= _MOST_ENTRIES:
        return Plan(False, size, at_once)
    if problem.has_sparse_rows:  # A matrix would cost more than all the products that it saves.
        return Plan(True, 0, at_once)
    wanted = max(_ROWS_SAMPLED_A_PARAM * width, 4 * CHUNK_SIZE)
    rows = min(wanted, affordable, size, rows_in_memory or size)
    if CHUNK_SIZE < rows < size:
        rows -= rows % CHUNK_SIZE
    is_telling = rows == size or rows >= _FEWEST_ROWS_A_PARAM * width
    return Plan(True, problem.snapshot_size(rows) if is_telling else 0, at_once)
