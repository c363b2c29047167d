"""The paper's evaluation: its figures, and a check of each of its claims."""
