"""From a file to checked rows, which needs no JAX. The readers and `subset` both stand on it."""
