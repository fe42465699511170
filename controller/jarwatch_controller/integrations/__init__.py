"""The controller's links to other systems. `base` defines what an integration is and may use."""
