package fromcasbin

import (
	"cmp"
	"maps"
	"slices"
	"strconv"

	"github.com/casbin/casbin/v2/constant"
)

// order sorts the rules as Casbin does on loading them: by priority, then the deepest subject first, then as written.
func (t *translation) order() {
	if !t.Ordered() {
		return
	}
	if column := slices.Index(t.columns, constant.PriorityIndex); column >= 0 {
		for i, r := range t.rules {
			n, err := strconv.Atoi(r.Values[column])
			if t.rules[i].priority = n; err != nil {
				t.refusals.add(r, "its priority is no whole number, so Casbin's order is not defined; give it one")
			}
		}
	}
	if t.effect == constant.SubjectPriorityEffect {
		t.findDepths()
	}
	slices.SortStableFunc(t.rules, func(a, b rule) int {
		return cmp.Or(cmp.Compare(a.priority, b.priority), cmp.Compare(b.depth, a.depth))
	})
}

// findDepths finds how far below the top of its hierarchy each rule's subject is. Casbin takes the longest path from
// whichever top it happens to visit last. It takes a row's first value for the subject, whatever that is called.
func (t *translation) findDepths() {
	key := func(name string, values []string, domain int) string {
		if domain < 0 || domain >= len(values) {
			return "::" + name
		}
		return values[domain] + "::" + name
	}
	links, above := t.graphs["g"].links, map[string][]link{}
	for _, l := range links {
		child := key(l.child, l.row.Values, 2)
		above[child] = append(above[child], l)
	}
	known := map[string]map[string]int{} // nil while it is being worked out
	var fromTops func(name string) map[string]int
	fromTops = func(name string) map[string]int {
		if above[name] == nil {
			return map[string]int{name: 0}
		}
		if depths, met := known[name]; met {
			if depths == nil {
				t.refusals.add(above[name][0].row, "its first name is in a cycle, in which subjectPriority has no order; break the cycle")
			}
			return depths
		}
		known[name] = nil
		depths := map[string]int{}
		for _, l := range above[name] {
			for top, depth := range fromTops(key(l.parent, l.row.Values, 2)) {
				depths[top] = max(depths[top], depth+1)
			}
		}
		known[name] = depths
		return depths
	}
	for _, l := range links {
		fromTops(key(l.child, l.row.Values, 2))
	}
	domain := slices.Index(t.columns, constant.DomainIndex)
	for i, r := range t.rules {
		depths := slices.Compact(slices.Sorted(maps.Values(fromTops(key(r.Values[0], r.Values, domain)))))
		if len(depths) == 1 {
			t.rules[i].depth = depths[0]
		} else if len(depths) > 1 {
			t.refusals.add(r, "its subject is at the depths %v in different hierarchies, and Casbin picks one at random on each start; "+
				"use priority(p.eft), with a priority in each row", depths)
		}
	}
}
