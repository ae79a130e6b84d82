//go:build race

package lists

// raced shortens the long tests on SQLite, which the detector makes many times slower.
const raced = true
