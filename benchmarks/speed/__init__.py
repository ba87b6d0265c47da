"""How long jobs take, and how much memory."""
