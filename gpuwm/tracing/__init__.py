"""Naming the holder of a leaked copy, with the originals at hand. Needs the `trace` extra."""
