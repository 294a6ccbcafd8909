"""The price of each kind of work outside the Cholesky factor, which has a table of its own.

Work is counted, never timed, so a seed fixes every choice. The unit is about a nanosecond on the
machine where the prices were measured. Only their ratios matter, and those change little.
"""

CALL = 1_000.0  # a call from Python into a kernel or NumPy
ENTRY, DENSE_ENTRY, ROW = 0.6, 0.2, 2.0  # in a product
COMPLEX = 2.5  # complex arithmetic against real
OPERATOR_ENTRY = 10.0  # a guess, for each entry of the vectors in an operator's product
UPDATE = 1.2  # an entry of x, in a pass of LSQR

SWEEP_PRODUCTS = 4.4  # a sweep there and back, in products
SWEPT_ROW = 3.2  # a row of a triangular solve, which waits for the rows before it
DRAWN_ROW, COPIED_ENTRY = 90.0, 2.0  # in the set-up of a sweep
GRAM_ENTRY, GRAM_PAIR = 18.0, 5.0  # a nonzero of A, and a product of two, in a stored Gram matrix
TRANSPOSED_ENTRY = 9.0  # one of a long row, which is kept as it is

# A byte from a disk, or from whatever makes a block. The price is that of a slow disk, so that
# fewer reads are worth a good deal of arithmetic.
READ_BYTE = 2.0
# A block of them, which is fetched and checked.
READ_BLOCK = 100 * CALL

# Between MPI ranks: the latency of a product's exchange, and each entry of x. Between machines
# both are larger, which would favour sweeps a little more.
LATENCY, EXCHANGED_ENTRY = 25 * CALL, 1.0

# Work between two returns to Python. Ctrl-C is noticed that often.
INTERRUPT_WORK = 20_000_000
