"""What a slot asks of a GPU, counted without one."""
