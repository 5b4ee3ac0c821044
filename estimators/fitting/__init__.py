"""The pieces of estimation that several families of methods share."""
