"""The implementation of `minimize`, one call of which is a fit. See docs/architecture.md."""
