"""Tracing leaked pictures to recipients."""
