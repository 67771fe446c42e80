"""Binary files and stores, one format a file."""
