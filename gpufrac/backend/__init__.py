"""The backend interface, the choice of backend, and the CUDA backend."""
