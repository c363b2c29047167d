"""Where a sweep's chunks run: in this process, on Ray, or through a Hydra launcher."""
