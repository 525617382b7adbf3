"""`hybrid_newton` and its parts. See docs/reference/untuned.md.

Throughout, u is the fresh gradient, v the hybrid estimate, s = x − x_prev the last move, and
d = g(x) − g(x_prev) the correction from the second batch. P = QᵀQ is the preconditioner. In its
metric, a gradient a has the length ‖Qa‖ and a move s has the length ‖Q⁻ᵀs‖.
"""
