"""Questions that take many equilibria to answer."""
