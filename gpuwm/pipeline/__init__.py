"""Pictures through the marks: what to write, how hard to try, and in which order to look."""
