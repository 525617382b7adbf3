"""`hybrid_newton` and its parts. docs/hybrid-newton.md derives their rules."""
