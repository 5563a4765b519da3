"""AVIF and HEIC: the primary item is coded again, and every other item is copied."""
