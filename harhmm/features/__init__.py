"""From samples to windows, their features, and the projection that a model learns of them."""

__all__: list[str] = []
