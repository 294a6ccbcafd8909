"""What one pass over the matrix does: simultaneous, sweep or whole."""
