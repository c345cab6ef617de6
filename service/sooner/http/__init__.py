"""The HTTP and WebSocket server: thin views of the runner's event streams."""
