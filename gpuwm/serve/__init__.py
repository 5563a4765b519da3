"""A read-only server that shows each recipient a marked copy, and stores none. Needs the `serve` extra."""
