"""Running any model: `simulate` and `match`, and the placing of their work on hardware."""
