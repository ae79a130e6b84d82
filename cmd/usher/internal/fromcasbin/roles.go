package fromcasbin

import (
	"maps"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

// role returns the role of a name. To Casbin a name is its own role, so the subject of that name holds it everywhere.
func (b *builder) role(name string) *usher.Role {
	if b.byID[name] == nil {
		b.byID[name] = &usher.Role{ID: name}
		b.assign(name, name, everywhere)
	}
	return b.byID[name]
}

func (b *builder) assign(subject, role, domain string) {
	b.held[subject] = append(b.held[subject], usher.Assignment{Role: role, Scope: domain})
}

func (b *builder) matter(role, domain string) {
	if b.matters[role] == nil {
		b.matters[role] = map[string]bool{}
	}
	b.matters[role][domain] = true
}

// pair is a role and one that it is linked to, in whichever domains.
type pair struct{ child, parent string }

// assignRoles makes inheritance of the links between roles, and assignments of the others.
func (b *builder) assignRoles() {
	h := b.graphs[b.roles]
	if h == nil {
		return
	}
	var between []link
	for _, l := range h.links {
		if b.role(l.parent); !h.isParent[l.child] {
			b.assign(l.child, l.parent, l.domain)
		} else if l.child != l.parent {
			between = append(between, l)
			b.matter(l.child, l.domain)
		}
	}
	if between == nil {
		return
	}
	cut := closingCycles(between)
	starts := starts(h, between)
	for _, alike := range starts {
		reach(h.up, alike[0].name, alike[0].domain, func(from, to string, tooFar bool) {
			if tooFar {
				cut[pair{from, to}] = "Casbin follows only ten links, and some subjects are further from it"
			}
		})
	}
	b.inherit(between, cut)
	if len(cut) == 0 {
		return
	}
	for _, alike := range starts {
		reach(h.up, alike[0].name, alike[0].domain, func(from, to string, tooFar bool) {
			if !tooFar && cut[pair{from, to}] != "" {
				for _, start := range alike {
					b.assign(start.name, to, start.domain)
				}
			}
		})
	}
}

// starts returns each name in each domain in which its roles may differ. Users with the same roles are put together.
func starts(h *hierarchy, between []link) (starts [][]nameIn) {
	domains := map[string]bool{}
	for _, l := range between {
		domains[l.domain] = true
	}
	var all []nameIn
	for _, l := range h.links {
		if all = append(all, nameIn{l.child, l.domain}); l.domain == everywhere {
			for _, domain := range slices.Sorted(maps.Keys(domains)) {
				all = append(all, nameIn{l.child, domain})
			}
		}
	}
	places := map[string]int{}
	for _, start := range distinct(all) {
		key := start.domain + "\n" + strings.Join(step(h.up, start.name, start.domain), "\n")
		if h.isParent[start.name] {
			key += "\n\n" + start.name
		}
		if _, met := places[key]; !met {
			places[key], starts = len(starts), append(starts, nil)
		}
		starts[places[key]] = append(starts[places[key]], start)
	}
	return starts
}

// closingCycles returns pairs without which the links have no cycle, each with that as the reason.
func closingCycles(links []link) map[pair]string {
	parents := map[string][]string{}
	for _, l := range links {
		parents[l.child] = append(parents[l.child], l.parent)
	}
	cut, open, done := map[pair]string{}, map[string]bool{}, map[string]bool{}
	var visit func(string)
	visit = func(name string) {
		if done[name] {
			return
		}
		open[name] = true
		for _, parent := range parents[name] {
			if open[parent] {
				cut[pair{name, parent}] = "it closes a cycle"
			} else {
				visit(parent)
			}
		}
		open[name], done[name] = false, true
	}
	for _, l := range links {
		visit(l.child)
	}
	return cut
}

// maxBridges keeps a role from inheriting one for each tenant, all of which would be loaded with each of its holders.
const maxBridges = 100

// inherit lets a role inherit another outright if the two are linked in every domain in which the other matters. A link
// in only some of them goes through a bridge: a role that is active only in its domain. It may add to cut.
func (b *builder) inherit(links []link, cut map[pair]string) {
	linked, global := map[pair]int{}, map[pair]bool{}
	for _, l := range links {
		if p := (pair{l.child, l.parent}); l.domain == everywhere {
			global[p] = true
		} else if b.matters[l.parent][l.domain] {
			linked[p]++
		}
	}
	partial := func(p pair) bool { return !global[p] && linked[p] < len(b.matters[p.parent]) }
	needed := map[string]int{}
	for _, l := range links {
		if partial(pair{l.child, l.parent}) {
			needed[l.child]++
		}
	}
	bridges := map[nameIn]*usher.Role{}
	for _, l := range links {
		p, heir, in := pair{l.child, l.parent}, b.byID[l.child], nameIn{l.child, l.domain}
		if partial(p) && needed[l.child] > maxBridges {
			cut[p] = "what the role inherits differs among many domains"
		}
		if cut[p] != "" {
			b.warnings.add(l.row, "this is no inheritance in the document, because %s; each subject that Casbin gives %q by it is assigned that role", cut[p], l.parent)
			continue
		}
		if partial(p) {
			if bridges[in] == nil {
				id := l.child + "@" + l.domain
				for b.byID[id] != nil {
					id += "+"
				}
				bridges[in] = &usher.Role{ID: id, Scope: l.domain, Description: "What " + l.child + " inherits in " + l.domain}
				b.byID[id], heir.Inherits = bridges[in], append(heir.Inherits, id)
			}
			heir = bridges[in]
		}
		heir.Inherits = append(heir.Inherits, l.parent)
	}
	for _, role := range b.byID {
		role.Inherits = distinct(role.Inherits)
	}
}
