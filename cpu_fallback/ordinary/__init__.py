"""Small systems of ordinary equations to a tolerance, compiled: for them a step costs less than a call of NumPy."""
