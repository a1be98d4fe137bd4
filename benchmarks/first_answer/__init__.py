"""What tracing and compilation cost before the first answer."""
