// Package strmap finds short strings without visiting their memory, which a Go map does for each key that it compares.
// A check is two such lookups and little else.
package strmap

import (
	"hash/maphash"
	"math/bits"
	"math/rand/v2"
)

// Key is a string with its first and last eight bytes at hand. With the length, those tell a string of up to 16
// bytes from every other, so hashing and comparing it need no call and no visit to its memory.
type Key struct {
	first, last uint64
	text        string
}

const short = 16

// KeyOf returns the key of s.
func KeyOf(s string) Key {
	switch n := len(s); {
	case n >= 8:
		return Key{load8(s), load8(s[n-8:]), s}
	case n >= 4:
		return Key{load4(s), load4(s[n-4:]), s}
	case n > 0:
		return Key{uint64(s[0]) | uint64(s[n/2])<<8, uint64(s[n-1]), s}
	}
	return Key{}
}

// The compiler turns each of these into one load.

func load4(s string) uint64 {
	_ = s[3]
	return uint64(uint32(s[0]) | uint32(s[1])<<8 | uint32(s[2])<<16 | uint32(s[3])<<24)
}

func load8(s string) uint64 {
	_ = s[7]
	return uint64(s[0]) | uint64(s[1])<<8 | uint64(s[2])<<16 | uint64(s[3])<<24 |
		uint64(s[4])<<32 | uint64(s[5])<<40 | uint64(s[6])<<48 | uint64(s[7])<<56
}

func (k Key) String() string { return k.text }

// Is reports whether two keys are of the same string.
func (k *Key) Is(other Key) bool {
	return (k.first^other.first)|(k.last^other.last)|uint64(len(k.text)^len(other.text)) == 0 &&
		(len(other.text) <= short || k.text == other.text)
}

// The secrets keep whoever chooses subject IDs from making them collide.
var (
	seed    = maphash.MakeSeed()
	secrets = [3]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64()}
)

// Hash returns a hash that differs from one process to the next.
func (k Key) Hash() uint32 {
	if len(k.text) > short {
		return uint32(maphash.String(seed, k.text))
	}
	high, low := bits.Mul64(k.first^secrets[0], k.last^secrets[1])
	high, low = bits.Mul64(high^secrets[2], low^uint64(len(k.text)))
	return uint32(high ^ low)
}
