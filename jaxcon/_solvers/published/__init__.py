"""Each paper's method as it was published. `jaxcon.papers` exports them."""
