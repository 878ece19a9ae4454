"""What is measured of a march."""
