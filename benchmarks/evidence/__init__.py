"""The tables and figures of the manual, made from the saved results."""
