"""The parts of the solver for finite sums. The manual explains why each is needed."""
