"""Reads a model for the native engine, and registers that as the solver "ginv"."""
