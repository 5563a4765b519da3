"""Encoded pictures to luma and back, keeping all else."""
