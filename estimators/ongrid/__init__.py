"""Methods that pick directions from a fixed grid."""
