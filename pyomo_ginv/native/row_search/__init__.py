"""Inverses with few nonzero rows."""
