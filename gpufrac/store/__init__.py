"""The result file: its layout, writing, reading and selection."""
