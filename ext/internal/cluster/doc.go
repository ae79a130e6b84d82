// Package cluster has only tests and benchmarks: of several engines on the real databases and brokers.
package cluster
