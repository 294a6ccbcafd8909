"""Block Kaczmarz sweeps, which are block SSOR on a Gram matrix that is never formed."""
