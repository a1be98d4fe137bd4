"""The parts of `jaxcon.scipy`."""
