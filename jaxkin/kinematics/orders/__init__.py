"""Higher orders: each derivative of the unknowns, from those below it."""
