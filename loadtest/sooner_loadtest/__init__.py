"""The load generator, the peer servers and the benchmarks of Sooner."""
