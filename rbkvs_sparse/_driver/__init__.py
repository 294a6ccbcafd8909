"""From checked arguments to a result: the set-up of a matrix, and the solves that use it."""
