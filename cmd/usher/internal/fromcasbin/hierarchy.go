package fromcasbin

import "slices"

const (
	maxLinks   = 10 // that Casbin follows
	everywhere = "" // the domain of a link that holds in all
)

// link is a g row: child is in parent.
type link struct {
	child, parent, domain string
	row                   Row
}

type nameIn struct{ name, domain string }

// hierarchy is the rows of one of g, g2 and so on.
type hierarchy struct {
	links    []link
	up, down map[nameIn][]string
	isParent map[string]bool
}

func newHierarchy() *hierarchy {
	return &hierarchy{up: map[nameIn][]string{}, down: map[nameIn][]string{}, isParent: map[string]bool{}}
}

func (h *hierarchy) add(l link) {
	child, parent := nameIn{l.child, l.domain}, nameIn{l.parent, l.domain}
	h.links, h.isParent[l.parent] = append(h.links, l), true
	h.up[child], h.down[parent] = append(h.up[child], l.parent), append(h.down[parent], l.child)
}

// step returns the names that are one link away in a domain.
func step(edges map[nameIn][]string, name, domain string) []string {
	if domain == everywhere {
		return edges[nameIn{name, everywhere}]
	}
	return slices.Concat(edges[nameIn{name, domain}], edges[nameIn{name, everywhere}])
}

// reach returns a name and all that Casbin reaches from it, the nearest first. It calls met, if that is not nil, with
// each link that leads from one of them, and tells it whether the other end is too far away.
func reach(edges map[nameIn][]string, name, domain string, met func(from, to string, tooFar bool)) []string {
	names, distance := []string{name}, map[string]int{name: 0}
	for i := 0; i < len(names); i++ {
		from := names[i]
		for _, to := range step(edges, from, domain) {
			_, reached := distance[to]
			if !reached && distance[from] < maxLinks {
				names, distance[to], reached = append(names, to), distance[from]+1, true
			}
			if met != nil {
				met(from, to, !reached)
			}
		}
	}
	return names
}
