"""The models, their options and their results."""
