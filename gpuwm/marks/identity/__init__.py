"""The ID mark: one BCH codeword spread over a tile that repeats across the picture."""
