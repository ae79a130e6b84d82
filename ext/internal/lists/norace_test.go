//go:build !race

package lists

const raced = false
