"""The KKT system of a model, in which side constraints form a border around the blocks."""
