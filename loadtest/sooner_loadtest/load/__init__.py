"""The load generator behind `sooner-load`. It may share its cores with the server, so it does little per request."""
