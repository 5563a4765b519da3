"""Checking a copy against its manifest."""
