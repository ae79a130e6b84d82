package main

import (
	"context"
	"slices"
	"time"

	"github.com/usher-authz/usher"
)

// distant takes 5 ms over every read.
type distant struct{ usher.Adapter }

const distance = 5 * time.Millisecond

func (d distant) ListPolicies(ctx context.Context) ([]usher.Policy, error) {
	time.Sleep(distance)
	return d.Adapter.ListPolicies(ctx)
}

func (d distant) ListRoles(ctx context.Context) ([]usher.Role, error) {
	time.Sleep(distance)
	return d.Adapter.ListRoles(ctx)
}

func (d distant) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	time.Sleep(distance)
	return d.Adapter.GetSubject(ctx, id)
}

// refreshAhead times every check of one hot subject, about one a millisecond, on a TTL of one second.
func (b *bench) refreshAhead() {
	w, span := hotAccount(), 10*time.Second
	if b.once {
		span = 1200 * time.Millisecond
	}
	store := distant{storeOf(w.Document)}
	var asks [2]contender
	for i, options := range [][]usher.Option{nil, {usher.WithRefreshAhead()}} {
		engine := must(usher.New(store, append(options, usher.WithCacheTTL(time.Second))...))
		defer engine.Close()
		check(engine.Preload(ctx, w.requests[0].Subject))
		asks[i] = w.askEngine(engine)
	}
	var times [2][]float64
	for n, end := 0, time.Now().Add(span); time.Now().Before(end); n++ {
		for i, ask := range asks {
			times[i] = append(times[i], timed(func() { w.rotate(ask, n, 1) }))
		}
		time.Sleep(time.Millisecond)
	}

	b.printf("\n| Engine | Checks | Slower than 1 ms | 99.9th percentile | Slowest |\n|---|--:|--:|--:|--:|\n")
	for i, title := range []string{"default", "`WithRefreshAhead()`"} {
		slices.Sort(times[i])
		n := len(times[i])
		quick, _ := slices.BinarySearch(times[i], 1e6)
		b.printf("| %s | %s | %d | %s | %s |\n", title, commas(n), n-quick, duration(times[i][n*999/1000]), duration(times[i][n-1]))
	}
}
