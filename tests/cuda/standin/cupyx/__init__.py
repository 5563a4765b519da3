"""See ../cupy."""
