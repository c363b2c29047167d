"""What every model shares: the `Model` protocol, measures and their catalogue, and results."""
