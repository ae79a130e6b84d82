// Package lists has only tests and benchmarks: of package sqlfilter on the real databases.
package lists
