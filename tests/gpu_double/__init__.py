"""Stand-ins for a GPU: an emulator for the kernel, and arrays as strict as CuPy's."""
