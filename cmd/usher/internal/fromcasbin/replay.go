package fromcasbin

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/casbin/casbin/v2"
	"github.com/casbin/casbin/v2/model"
	"github.com/casbin/casbin/v2/persist"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/graph"
)

// Casbin tries every row for every request, so a replay is bounded by the rows that it may have tried. Counting them,
// and not the time, makes each run alike.
const (
	maxTries    = 2_000_000
	fewTries    = 100 // a request that takes no more is always replayed
	regexpTries = 15  // what a row counts for if Casbin compiles an expression for it
	minRequests = 10
	manyRows    = 1000
)

// replay fails unless Casbin and usher give the same answers.
func (t *translation) replay(ctx context.Context, result *Result) error {
	j, err := t.newJudge(ctx)
	if err != nil {
		return err
	}
	defer j.engine.Close()
	cost := 1
	if t.called["keyMatch2"] || t.called["keyMatch3"] || t.called["regexMatch"] {
		cost = regexpTries
	}
	narrow, spent, costly := t.narrower(j.rules.Policy), 0, map[string]bool{}
	for r := range t.requests() {
		exhausted := spent > maxTries && result.Replayed >= minRequests
		if exhausted && costly[r[subject]] {
			continue
		}
		j.rules.Policy = narrow(r)
		tries := cost * len(j.rules.Policy)
		if costly[r[subject]] = tries > fewTries; exhausted && tries > fewTries {
			continue
		}
		spent += tries
		allowed, err := j.compare(ctx, r)
		if err != nil {
			return err
		}
		if result.Replayed++; allowed {
			result.Allowed++
		}
	}
	return nil
}

// judge has Casbin with the rows, and usher with the document.
type judge struct {
	*Model
	enforcer *casbin.Enforcer
	rules    *model.Assertion
	engine   *usher.Engine
}

// loader is an adapter that can only load.
type loader struct {
	persist.Adapter
	rows []Row
}

func (l loader) LoadPolicy(m model.Model) error {
	for _, row := range l.rows {
		if err := persist.LoadPolicyArray(append([]string{row.Type}, row.Values...), m); err != nil {
			return fmt.Errorf("%s: %w", row, err)
		}
	}
	return nil
}

func (t *translation) newJudge(ctx context.Context) (*judge, error) {
	loaded, err := load(t.text)
	if err != nil {
		return nil, err
	}
	enforcer, err := casbin.NewEnforcer(loaded, loader{rows: t.rows})
	if err != nil {
		return nil, fmt.Errorf("loading the rows into Casbin: %w", err)
	}
	engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return nil, err
	}
	if err := engine.Admin().Apply(ctx, t.document); err != nil {
		_ = engine.Close() // it has nothing to flush
		return nil, fmt.Errorf("usher cannot hold the translation: %w", err)
	}
	return &judge{t.Model, enforcer, enforcer.GetModel()["p"]["p"], engine}, nil
}

// compare returns the answer on which the two agree.
func (j *judge) compare(ctx context.Context, r request) (allowed bool, err error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	args, mapped := j.both(r)
	call := func() string { return fmt.Sprintf("Enforce("+strings.Repeat(", %q", len(args))[2:]+")", args...) }
	if allowed, err = j.enforcer.Enforce(args...); err != nil {
		cause, _, _ := strings.Cut(err.Error(), "\n") // a stack may follow
		return false, fmt.Errorf("%s fails in Casbin itself (%s); mend the model or the rows", call(), cause)
	}
	decision, err := j.engine.Check(ctx, mapped)
	if err != nil {
		return false, fmt.Errorf("replaying %s: %w", call(), err)
	}
	if decision.Allowed != allowed {
		return false, fmt.Errorf("the translation is wrong, so nothing was written: %s is %t in Casbin, but in usher it is %s", call(), allowed, decision)
	}
	return allowed, nil
}

// narrower returns a function that picks the rows which Casbin is to try for a request, from all of them in Casbin's
// order. That is all, unless they are many. Then it leaves out those that are only for another domain, or for
// names to which no chain of links leads from the subject, of any length and in any domain.
func (t *translation) narrower(all [][]string) func(request) [][]string {
	if len(all) <= manyRows {
		return func(request) [][]string { return all }
	}
	places := make(map[string]int, len(all))
	for i, values := range all {
		places[strings.Join(values, ",")] = i
	}
	forAnybody, forName := []int{0}, map[nameIn][]int{} // with no row at all, Casbin takes another path
	for _, r := range t.rules {
		place := places[strings.Join(r.Values, ",")]
		for _, w := range r.ways {
			who, _ := w.take(func(t test) bool { return t.field == subject && t.Names != nil })
			only, _ := w.onlyScope()
			for _, name := range who.Names {
				forName[nameIn{name, only}] = append(forName[nameIn{name, only}], place)
			}
			if who.Names == nil {
				forAnybody = append(forAnybody, place)
			}
		}
	}
	parents := map[string][]string{}
	if h := t.graphs[t.roles]; h != nil {
		for _, l := range h.links {
			parents[l.child] = append(parents[l.child], l.parent)
		}
	}
	for name := range parents {
		parents[name] = distinct(parents[name])
	}
	return func(r request) (rows [][]string) {
		picked := slices.Clone(forAnybody)
		var walk graph.Walk[string]
		walk.Add(r[subject])
		for name, more := walk.Next(); more; name, more = walk.Next() {
			picked = append(append(picked, forName[nameIn{name, everywhere}]...), forName[nameIn{name, r[scope]}]...)
			for _, parent := range parents[name] {
				walk.Add(parent)
			}
		}
		slices.Sort(picked)
		for _, place := range slices.Compact(picked) {
			rows = append(rows, all[place])
		}
		return rows
	}
}
