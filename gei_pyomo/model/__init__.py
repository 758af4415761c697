"""From an economy to Pyomo: agents, their KKT conditions, markets and the forms."""
