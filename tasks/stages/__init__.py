"""The stages of a recording, their order, and what came of them."""
