"""Linear maps: stored, matrix-free or split among workers; and the transforms of a problem."""
