"""The engines that take one step at a time: steps of any length, and several fractional terms."""
