"""Evidence: edits, metrics, the evaluation, the paper reproduced, the benchmark, and their reports."""
