"""The parts of the solver for finite sums. docs/solver.md gives the reason for each."""
