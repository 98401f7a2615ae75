"""The parts of blockmin that import nothing large. None of them is public."""
