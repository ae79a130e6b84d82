package fromcasbin

import (
	"iter"
	"math/rand/v2"
	"strings"

	"github.com/usher-authz/usher/internal/problems"
)

const (
	drawsPerRow = 4
	maxDraws    = 1000
)

// requests yields distinct requests that are drawn from the rows, each followed by near misses: the same with one
// field changed a little, or taken from another row.
func (t *translation) requests() iter.Seq[request] {
	return func(yield func(request) bool) {
		random, seen := rand.New(rand.NewPCG(1, 2)), map[request]bool{}
		order := random.Perm(len(t.rules))
		for i := range min(drawsPerRow*len(t.rows), maxDraws) {
			hit, other := t.draw(t.rules[order[i%len(order)]], random), t.draw(pick(t.rules, random), random)
			if h := t.graphs[t.roles]; h != nil && h.links != nil && i%2 == 0 {
				other[subject] = pick(h.links, random).child
			}
			batch := []request{hit}
			for _, name := range t.request {
				f, near, mixed := t.fields[name], hit, hit
				near[f], mixed[f] = nearMiss(hit[f], random), other[f]
				batch = append(batch, near, mixed)
			}
			for _, r := range batch {
				if seen[r] || r[subject] == "" || len(r[subject]) > problems.MaxName || r[action] == "" || r[resource] == "" {
					continue
				}
				if seen[r] = true; !yield(r) {
					return
				}
			}
		}
	}
}

func pick[T any](items []T, random *rand.Rand) T { return items[random.IntN(len(items))] }

// draw returns a request that most likely matches the row.
func (t *translation) draw(r rule, random *rand.Rand) request {
	drawn := request{filler, filler, filler, filler}
	if len(r.ways) == 0 {
		for _, name := range t.request {
			drawn[t.fields[name]] = pick(r.Values, random)
		}
		return drawn
	}
	h, w := t.graphs[t.roles], pick(r.ways, random)
	if t.links[t.roles] == 3 && h.links != nil {
		drawn[scope] = pick(h.links, random).domain
	}
	for _, test := range w {
		if drawn[test.field] = test.Example(random); random.IntN(10) == 0 {
			drawn[test.field] = test.written
		}
	}
	if h == nil {
		return drawn
	}
	for range pick([]int{0, 1, 2, maxLinks, maxLinks + 1}, random) { // go down to one who holds the role, or just does not
		if children := step(h.down, drawn[subject], drawn[scope]); len(children) > 0 {
			drawn[subject] = pick(children, random)
		}
	}
	return drawn
}

func nearMiss(text string, random *rand.Rand) string {
	return pick([]string{
		text + "x", "x" + text, text + "/", text + "/x", text + "\n", text[:max(len(text)-1, 0)],
		text[:max(strings.LastIndex(text, "/"), 0)], strings.ToUpper(text), strings.ToLower(text), "*",
	}, random)
}
