"""Each problem states its space, terms, smoother and outputs."""
