"""Errors, limits, names, types and pytrees, which every layer shares. Nothing here is public."""
