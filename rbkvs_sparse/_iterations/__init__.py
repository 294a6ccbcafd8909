"""How passes add up to a solve: the heavy ball of the paper, and the accelerated default."""
