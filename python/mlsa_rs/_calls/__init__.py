"""What `estimate`, `compare`, `assess` and jobs share: reading arguments, and making results."""
