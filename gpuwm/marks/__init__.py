"""The message mark and the ID mark, on luma planes."""
