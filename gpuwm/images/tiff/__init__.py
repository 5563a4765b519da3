"""TIFF: the first page's pixels are replaced, and no other byte of the file moves."""
