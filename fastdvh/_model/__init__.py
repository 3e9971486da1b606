"""The engine: sparse models, and the Numba kernels that assemble them."""
