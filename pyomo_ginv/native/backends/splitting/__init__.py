"""Matrix-free Douglas-Rachford splitting: one loop, and a proximal step for each norm."""
