"""The interface of a problem, and the four that are bundled."""
