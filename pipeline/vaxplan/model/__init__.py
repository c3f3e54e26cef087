"""A model file, checked once into symbolic form."""
