//go:build race

package lists

// raced shortens the long tests: the detector makes SQLite many times slower, and they share no memory.
const raced = true
