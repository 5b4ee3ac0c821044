"""The default method: maximum likelihood with a tested number of sources."""
