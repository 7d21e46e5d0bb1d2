"""The public optimizers: their arguments, their state dicts and their rules."""
