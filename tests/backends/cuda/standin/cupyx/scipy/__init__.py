"""See ../../cupy."""
