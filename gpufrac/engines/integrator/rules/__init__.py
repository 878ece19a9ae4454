"""The integrator's decisions, as plain functions of one case, or of one unknown of one case.

They have no branches on what differs between cases, and use `np.where` instead. So the translator can put them in a
kernel, and the array driver can call them with arrays: (cases, 1) for a value of a case, and (cases, unknowns) for a
value of an unknown. They replace the fields of a record, and never change an array in place.

An `if np.any(...)` only skips work that no case needs. What it guards gives the same result either way.
"""
