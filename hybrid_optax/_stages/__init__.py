"""The parts of the solver for finite sums. See docs/reference/solver.md."""
