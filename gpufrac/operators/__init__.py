"""Each operator, with its modes and the transforms to and from them."""
