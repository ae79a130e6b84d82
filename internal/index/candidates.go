package index

import (
	"math"
	"slices"
)

// None is above every number in a list.
const None int32 = math.MaxInt32

// Candidates is the rules that match one request, as sorted lists of their numbers.
type Candidates struct {
	Lists          [][]int32 // each of these matches
	Actions, Types [][]int32 // of wide rules: one matches if it is in both
}

// Take removes the lowest number and returns it, or None.
func (c *Candidates) Take() int32 {
	if len(c.Types) > 0 {
		if wide := meet(c.Actions, c.Types); wide < lowest(c.Lists) {
			dropBelow(c.Types, wide+1)
			return wide
		}
	}
	next := lowest(c.Lists)
	for i, list := range c.Lists {
		if len(list) > 0 && list[0] == next {
			c.Lists[i] = list[1:]
		}
	}
	return next
}

// SkipTo removes the numbers below n.
func (c *Candidates) SkipTo(n int32) {
	dropBelow(c.Lists, n)
	dropBelow(c.Types, n)
}

func lowest(lists [][]int32) int32 {
	least := None
	for _, list := range lists {
		if len(list) > 0 {
			least = min(least, list[0])
		}
	}
	return least
}

// meet returns the lowest number that is in both, or None, and removes those below it.
func meet(a, b [][]int32) int32 {
	for {
		switch x, y := lowest(a), lowest(b); {
		case x == None || y == None:
			return None
		case x < y:
			dropBelow(a, y)
		case y < x:
			dropBelow(b, x)
		default:
			return x
		}
	}
}

func dropBelow(lists [][]int32, n int32) {
	for i, list := range lists {
		near := 1 // most often it is among the first few
		for near < len(list) && list[near-1] < n {
			near *= 2
		}
		at, _ := slices.BinarySearch(list[:min(near, len(list))], n)
		lists[i] = list[at:]
	}
}
