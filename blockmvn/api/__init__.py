"""The public calls: they check arguments, choose an algorithm and wrap its result."""
