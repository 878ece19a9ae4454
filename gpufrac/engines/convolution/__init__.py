"""Linear equations on uniform steps, many steps to a launch."""
