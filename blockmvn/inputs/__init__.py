"""From what users pass to checked arrays, with their variables matched."""
