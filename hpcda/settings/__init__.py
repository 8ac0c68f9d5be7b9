"""An experiment's settings: their tables, loading, validation and presets."""
