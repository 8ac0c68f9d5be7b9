"""Settings, presets and the one cycling loop."""
