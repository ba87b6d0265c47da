"""Whether intervals cover, and whether warnings are given when they should be."""
