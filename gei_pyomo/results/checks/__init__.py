"""The conditions of the certificate. Each works from the economy and the reported numbers."""
