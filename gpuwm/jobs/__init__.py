"""What each command does to a whole dataset."""
