"""A simulation whose loop the caller owns."""
