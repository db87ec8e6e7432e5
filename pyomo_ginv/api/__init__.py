"""The front door: checks the arguments and chooses the route."""
