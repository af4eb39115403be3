"""Settings from presets, objects from their specs, and the reader's options."""
