"""Binary BCH codes, solved for all words at once on NumPy or CuPy arrays."""
