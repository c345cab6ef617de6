"""The HTTP and WebSocket server. `Exchange.run` shows a request's whole way, and each protocol has a package."""
