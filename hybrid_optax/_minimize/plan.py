"""Chooses by cost how a fit starts, and how it measures curvature."""

from typing import NamedTuple

from hybrid_optax.problems._batches import CHUNK_SIZE
from hybrid_optax.problems._problem import Problem

_MOST_PARAMS_FOR_A_MATRIX = 1024
_MOST_OPERATIONS, _OPERATIONS_A_NUMBER = 2**32, 4
_MOST_ENTRIES_WITHOUT_SAMPLING, _MOST_ENTRIES_WITHOUT_STAGES = 2**22, 2**24
_ROWS_SAMPLED_A_PARAM, _FEWEST_ROWS_A_PARAM = 32, 2
_NUMBERS_AT_ONCE = 2**23


class Plan(NamedTuple):
    """What is compiled for a fit depends on this.

    Attributes:
        has_stages: Whether the fit starts with stages, and not with Newton's steps.
        matrix_rows: The rows that a Hessian matrix is measured on, or 0 if there is none.
        products_at_once: How many of its columns are measured together.
        has_secants: Whether secant steps follow where Newton's are stuck.
    """

    has_stages: bool
    matrix_rows: int
    products_at_once: int
    has_secants: bool


def plan_for(problem: Problem, width: int, rows_in_memory: int) -> Plan:
    """`problem` is captured, and `width` is the number of params."""
    size, work = problem.evaluation_size, problem.hints.numbers_per_gradient
    at_once = min(max(1, _NUMBERS_AT_ONCE // (work * min(size, CHUNK_SIZE))), max(1, width))
    rows = _matrix_rows(problem, width, rows_in_memory)
    has_stages = not rows or size * width > _MOST_ENTRIES_WITHOUT_STAGES
    has_secants = problem.hints.may_have_kinks and width <= _MOST_PARAMS_FOR_A_MATRIX
    return Plan(has_stages, rows, at_once, has_secants)


def _matrix_rows(problem: Problem, width: int, rows_in_memory: int) -> int:
    size, work = problem.evaluation_size, problem.hints.numbers_per_gradient
    if width > _MOST_PARAMS_FOR_A_MATRIX:
        return 0
    per_row = max(1, width * (width + _OPERATIONS_A_NUMBER * work))
    affordable = min(_MOST_OPERATIONS // per_row, rows_in_memory, size)
    if affordable == size and size * width <= _MOST_ENTRIES_WITHOUT_SAMPLING:
        return size
    if problem.hints.has_sparse_rows:
        # A matrix would cost more than all the products that it saves.
        return 0
    rows = min(max(_ROWS_SAMPLED_A_PARAM * width, 4 * CHUNK_SIZE), affordable)
    if CHUNK_SIZE < rows < size:
        rows -= rows % CHUNK_SIZE
    return problem.snapshot_size(rows) if rows >= min(size, _FEWEST_ROWS_A_PARAM * width) else 0
