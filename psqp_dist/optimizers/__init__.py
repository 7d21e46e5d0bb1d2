"""One shared projected step, and the rules that plug into it."""
