"""Where a state's values lie: variables, masks, positions, interpolation, neighbours, tiles."""
