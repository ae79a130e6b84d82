package index

import "slices"

// candidates is the rules that match one request, as sorted lists of their numbers.
type candidates struct {
	lists          [][]int32 // each of these matches
	actions, types [][]int32 // of wide rules: one matches if it is in both
}

// take removes the lowest number and returns it, or None.
func (c *candidates) take() int32 {
	if len(c.types) > 0 {
		if wide := meet(c.actions, c.types); wide < lowest(c.lists) {
			dropBelow(c.types, wide+1)
			return wide
		}
	}
	next := lowest(c.lists)
	for i, list := range c.lists {
		if len(list) > 0 && list[0] == next {
			c.lists[i] = list[1:]
		}
	}
	return next
}

// skipTo removes the numbers below n.
func (c *candidates) skipTo(n int32) {
	dropBelow(c.lists, n)
	dropBelow(c.types, n)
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
