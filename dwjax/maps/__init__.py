"""Maps from a model: kriging, conditional draws, `fill`, moving windows and whole scenes."""
