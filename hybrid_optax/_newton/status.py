"""The statuses that say why a fit has ended, or which method takes its next step."""

# Stored results hold an index into this, so a new status goes last.
STATUSES = (
    "budget spent",
    "tolerance met",
    "limit of the dtype",
    "stalled",
    "non-finite at the start",
)
# A fit that ends while it is still `RUNNING` has spent its budget.
RUNNING, TOLERANCE_MET, DTYPE_LIMIT, STALLED, NON_FINITE = range(len(STATUSES))

CONVERGED = TOLERANCE_MET, DTYPE_LIMIT
# No fit ends with these two. `HANDED_OVER` passes a fit from the stages to Newton's method, and
# `STUCK` passes it from Newton's method to BFGS.
HANDED_OVER, STUCK = -1, -2
