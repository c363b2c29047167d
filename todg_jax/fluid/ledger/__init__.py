"""Following data through both queues, to learn whose it was and how long it took."""
