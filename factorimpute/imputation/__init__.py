"""From a first stage to each unit's effects. Nothing here knows a first stage by name."""
