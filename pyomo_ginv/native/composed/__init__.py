"""Inverses with side rows and variables of the user's, keeping the blocks' structure."""
