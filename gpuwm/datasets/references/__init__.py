"""Files that refer to other files, and keeping them up to date."""
