"""Arrays and tables that are already open in Python."""
