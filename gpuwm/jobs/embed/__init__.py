"""Marking a dataset: what is marked, copied or left out, and going on after a stop."""
