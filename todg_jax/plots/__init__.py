"""Tables as pictures. This package knows nothing of simulations."""
