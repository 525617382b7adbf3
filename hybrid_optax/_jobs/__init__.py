"""The host's side of a run: checks, capture, compiling, devices, pacing and storage."""
