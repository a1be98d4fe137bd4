"""Problems with kinks, solved as a sequence of smooth ones."""
