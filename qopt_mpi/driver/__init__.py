"""From a case to its result: read, assemble, solve, write; studies and constants."""
