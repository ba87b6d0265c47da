"""Maps of a kernel's parameters, from moving windows."""
