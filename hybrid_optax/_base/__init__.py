"""Types, pytree helpers and argument checks that are not specific to optimization."""
