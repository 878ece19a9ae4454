"""The ways of marching a batch of cases."""
