"""A regular package, since a peer in the benchmarks installs one of the same name."""
