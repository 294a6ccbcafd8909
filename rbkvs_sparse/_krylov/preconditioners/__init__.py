"""One file or folder for each preconditioner of LSQR."""
