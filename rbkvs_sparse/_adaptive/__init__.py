"""The default method: which preconditioner to run, when to restart, and when to stop."""
