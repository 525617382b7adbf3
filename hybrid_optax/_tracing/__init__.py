"""Traces users' functions into programs. All use of JAX's less stable interfaces is here."""
