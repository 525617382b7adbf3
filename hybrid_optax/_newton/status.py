"""Why a fit has ended."""

# Stored results hold an index into this, so a new status goes last.
STATUSES = (
    "budget spent",
    "tolerance met",
    "limit of the dtype",
    "stalled",
    "non-finite at the start",
)
RUNNING, TOLERANCE, DTYPE, STALLED, NON_FINITE = range(len(STATUSES))

# No fit ends with these two. The first asks for Newton's steps, and the second for secant steps.
HANDED_OVER, STUCK = -1, -2
