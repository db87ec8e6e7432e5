"""The matrix-free routes, by Douglas-Rachford splitting."""
