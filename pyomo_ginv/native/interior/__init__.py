"""The interior-point route: Newton systems, the central path, and ties."""
