"""The numerical study of Fampa, Lee and Ponte, on our own random matrices."""
