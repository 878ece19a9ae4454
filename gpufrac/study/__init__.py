"""Runs a whole study: joins the solver, the analysis and the result store."""
