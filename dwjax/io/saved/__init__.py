"""Posteriors as NetCDF files, in the format that docs/reference/files.md describes.

Every release must open every earlier format whole. So each quantity is written and read by its own
name, and a change to what one means needs a new format version.
"""

from dwjax.io.saved.posterior import load, save

__all__ = ["load", "save"]
