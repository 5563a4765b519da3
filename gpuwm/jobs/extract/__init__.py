"""Reading the marks of a dataset."""
