"""The left side of an equation: its terms as the user gives them, and their grouping into channels."""
