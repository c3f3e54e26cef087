"""vaxplan."""
