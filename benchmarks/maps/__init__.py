"""How well gaps are filled and stations are mapped, mostly on real data."""
