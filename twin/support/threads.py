"""Several processes share few cores, and the matrices are small: BLAS is faster on one thread."""

ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""Environment variables, which count only if they are set before NumPy loads."""
