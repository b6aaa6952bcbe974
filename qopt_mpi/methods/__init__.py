"""The methods, one package each, and the parts that they share."""
