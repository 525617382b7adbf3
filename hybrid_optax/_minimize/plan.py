"""Chooses, by estimated cost, how a fit on a finite sum starts and how it measures curvature."""

from typing import NamedTuple

from hybrid_optax.problems._batches import CHUNK_SIZE
from hybrid_optax.problems._problem import Problem

_MAX_PARAMS_FOR_MATRIX = 1024
# The operations that a Hessian matrix may take, and the estimated operations of one column for
# each number that a row's gradient computes.
_MAX_OPERATIONS, _OPERATIONS_PER_NUMBER = 2**32, 4
# These limit the number of rows times the number of params.
_MAX_ENTRIES_WITHOUT_SAMPLING, _MAX_ENTRIES_WITHOUT_STAGES = 2**22, 2**24
_SAMPLED_ROWS_PER_PARAM, _MIN_ROWS_PER_PARAM = 32, 2
_NUMBERS_AT_ONCE = 2**23  # Limits the memory of the columns that are computed together.


class FitPlan(NamedTuple):
    """The static choices of a fit, which determine what is compiled.

    Attributes:
        has_stages: Whether the fit starts with SVRG stages, before Newton's method.
        matrix_rows: The number of rows to compute a Hessian matrix on, or 0 for no matrix.
        products_at_once: How many columns of that matrix are computed together.
        has_secants: Whether BFGS takes over where Newton's method is stuck, as at a kink.
    """

    has_stages: bool
    matrix_rows: int
    products_at_once: int
    has_secants: bool


def plan_for(problem: Problem, num_params: int, rows_in_memory: int) -> FitPlan:
    """Returns the plan for a problem. It must be captured, so that its cost per row is known."""
    size, row_cost = problem.evaluation_size, problem.hints.numbers_per_gradient
    at_once = min(
        max(1, _NUMBERS_AT_ONCE // (row_cost * min(size, CHUNK_SIZE))), max(1, num_params)
    )
    rows = _matrix_rows(problem, num_params, rows_in_memory)
    has_stages = not rows or size * num_params > _MAX_ENTRIES_WITHOUT_STAGES
    has_secants = problem.hints.may_have_kinks and num_params <= _MAX_PARAMS_FOR_MATRIX
    return FitPlan(has_stages, rows, at_once, has_secants)


def _matrix_rows(problem: Problem, num_params: int, rows_in_memory: int) -> int:
    """Returns the number of rows for the Hessian matrix, or 0 if a matrix would not pay."""
    size, row_cost = problem.evaluation_size, problem.hints.numbers_per_gradient
    if num_params > _MAX_PARAMS_FOR_MATRIX:
        return 0
    operations_per_row = max(1, num_params * (num_params + _OPERATIONS_PER_NUMBER * row_cost))
    affordable = min(_MAX_OPERATIONS // operations_per_row, rows_in_memory, size)
    if affordable == size and size * num_params <= _MAX_ENTRIES_WITHOUT_SAMPLING:
        return size
    if problem.hints.has_sparse_rows:
        # A matrix would cost more than all the products that it saves.
        return 0
    rows = min(max(_SAMPLED_ROWS_PER_PARAM * num_params, 4 * CHUNK_SIZE), affordable)
    if CHUNK_SIZE < rows < size:
        rows -= rows % CHUNK_SIZE
    return problem.snapshot_size(rows) if rows >= min(size, _MIN_ROWS_PER_PARAM * num_params) else 0
