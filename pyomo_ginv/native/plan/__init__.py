"""The three drivers (dense, sparse and model), and how they choose and run the back ends."""
