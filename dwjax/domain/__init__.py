"""Where the data live: grids, fields, their labels, tapers and trends."""
