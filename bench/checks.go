package main

import (
	"fmt"
	"sync"
	"testing"
)

const rounds = 41

func (b *bench) roles() {
	for _, users := range []int{1000, 10_000, 100_000} {
		if b.once && users > 1000 { // the same code, and Casbin takes long to fill its cache
			break
		}
		w, title := casbinShape(users, users/10), fmt.Sprintf("Roles, %s users", commas(users))
		casbin, boxed := w.casbinRoles()
		s := b.race(rounds, b.checks(w, w.usher()), b.checks(w, w.floor()), b.checks(w, casbin), b.checks(w, w.cedarRoles()), b.checks(w, boxed))
		b.slower(title, s[0], "the floor", s[1])
		b.faster("", s[0], "Casbin, all cache hits", s[2])
		b.faster("", s[0], "the same, arguments boxed in advance", s[4])
		b.faster("", s[0], "cedar-go", s[3])
		b.plot(title, []string{"usher", "floor", "Casbin, cached", "cedar-go"}, s)
	}
}

func (b *bench) policies() {
	w, title := teamPolicies(50), "50 policies of 10 rules"
	ask := w.usher()
	s := b.race(rounds, b.checks(w, ask), b.checks(w, w.cedarPolicies()), b.checks(w, w.opaPolicies()))
	b.faster(title, s[0], "cedar-go", s[1])
	b.faster("", s[0], "OPA", s[2])
	b.plot(title, []string{"usher", "cedar-go", "OPA"}, s)
	b.allocations(w, ask)
}

func (b *bench) google() {
	plain, scoped, small := holders(b.googleRoles, 0), holders(b.googleRoles, 50), threeRoles()
	wild, wildcards := *plain, 0
	wild.Roles, wildcards = withWildcards(plain.Roles)
	for _, c := range []struct {
		title      string
		w, spelled *workload
	}{
		{"Google roles, three to a subject", plain, plain},
		{"Google roles, scoped in 50 tenants", scoped, scoped},
		{fmt.Sprintf("Google roles, %s wildcard rules", commas(wildcards)), &wild, plain},
	} {
		ask := c.w.usher()
		s := b.race(rounds, b.checks(c.w, ask), b.checks(c.w, c.spelled.floor()), b.checks(small, small.usher()))
		b.slower(c.title, s[0], "the floor", s[1])
		if c.w == plain {
			b.slower("", s[0], "usher on three roles", s[2])
			b.plot(c.title, []string{"usher", "floor"}, s[:2])
		}
		b.allocations(c.w, ask)
	}
}

// allocations counts over all the requests, allowed and denied.
func (b *bench) allocations(w *workload, ask contender) {
	n := testing.AllocsPerRun(10, func() { w.rotate(ask, 0, len(w.want)) })
	b.row("", "allocations in 1,000 checks", fmt.Sprint(n), "", "")
}

func (b *bench) twoCores() {
	for _, c := range []struct {
		title string
		w     *workload
	}{{"Two cores, rotating subjects", casbinShape(1000, 100)}, {"Two cores, one hot subject", hotAccount()}} {
		on := func(cores int, ask contender) trial {
			const n = 300_000
			return func() float64 {
				var wg sync.WaitGroup
				return timed(func() {
					for core := range cores {
						wg.Go(func() { c.w.rotate(ask, 500*core, n) })
					}
					wg.Wait()
				}) / float64(cores*n)
			}
		}
		ask := c.w.usher()
		floor := c.w.floor()
		s := b.race(rounds, on(2, ask), on(1, ask), on(2, floor), on(1, floor))
		b.faster(c.title, s[0], fmt.Sprintf("usher on one core (the floor gains %.2fx)", s[3].over(s[2])), s[1])
	}
}
