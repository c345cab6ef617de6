"""What Sooner is measured against, each at the best settings we know for it."""
