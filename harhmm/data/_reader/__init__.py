"""The reader of sensor files. `pipeline` runs its stages, which `docs/architecture.md` lists."""
