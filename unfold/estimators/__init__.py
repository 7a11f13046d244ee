"""Channel estimators for resource grids: from the samples and soft symbols to each element's gain."""
