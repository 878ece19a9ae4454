"""Plan batches within memory, march them, and reduce them to norms."""
