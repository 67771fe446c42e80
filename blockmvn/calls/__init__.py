"""The way of a call, from its inputs to its result."""
