"""Formats that hold a grid as an array: one reader and one writer, for maps of any size."""
