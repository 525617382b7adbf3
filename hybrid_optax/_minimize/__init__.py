"""`minimize`: its plan, its loop, its checkpoints and its derivative."""
