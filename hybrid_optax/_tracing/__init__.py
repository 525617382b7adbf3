"""Traces users' functions into programs. Every use of JAX's less stable interfaces is here."""
