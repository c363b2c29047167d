"""Upper bounds on the utility that any policy can reach."""
