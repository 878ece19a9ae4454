"""The result file, and the tables, exports and figures made from it."""
