"""Finding and decoding files of any kind, and the errors that name them."""
