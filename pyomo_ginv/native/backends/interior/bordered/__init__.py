"""The Newton system for pieces that a user's rows and variables join."""
