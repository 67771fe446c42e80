"""Formats that are lines of text, and workbooks, which are understood the same way."""
