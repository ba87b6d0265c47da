"""Where the data live: grids, fields and points, with their errors, labels and trends."""
