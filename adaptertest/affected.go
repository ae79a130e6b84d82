package adaptertest

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/usher-authz/usher"
)

// These cases test the calls of usher.AboutToChange. They show only in which subjects an engine loads again.

// watched is the adapter as that engine sees it. It hides what the writes removed, so that the engine has only
// AboutToChange to learn from.
type watched struct {
	usher.Adapter
	usher.AssignmentStore // nil if the adapter is none

	mu     sync.Mutex
	loaded []string
}

func watch(adapter usher.Adapter) *watched {
	assignments, _ := adapter.(usher.AssignmentStore)
	return &watched{Adapter: adapter, AssignmentStore: assignments}
}

func (w *watched) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	w.mu.Lock()
	w.loaded = append(w.loaded, id)
	w.mu.Unlock()
	return w.Adapter.GetSubject(ctx, id)
}

func (w *watched) RevokeScopes(ctx context.Context, within []usher.ScopeRange) ([]usher.Holding, error) {
	_, err := w.AssignmentStore.RevokeScopes(ctx, within)
	return nil, err
}

func (w *watched) PurgeEnded(ctx context.Context, now time.Time) ([]usher.Holding, error) {
	_, err := w.AssignmentStore.PurgeEnded(ctx, now)
	return nil, err
}

func (w *watched) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	return w.Adapter.(usher.Transactor).Transact(ctx, func(tx usher.Adapter) error {
		if _, ok := tx.(usher.AssignmentStore); !ok {
			return fn(tx)
		}
		return fn(watch(tx))
	})
}

// loads checks each subject, and returns in order those that the engine read for that.
func (w *watched) loads(k *kit, engine *usher.Engine, subjects []string) []string {
	k.Helper()
	for _, id := range subjects {
		_, err := engine.Check(k.ctx, usher.Request{Subject: id, Action: "read", Resource: usher.Resource{Type: "post"}})
		k.must(err)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	loaded := slices.Sorted(slices.Values(w.loaded))
	w.loaded = nil
	return loaded
}

// clearing is a write, and the subjects that it should clear from the cache, in order.
type clearing struct {
	what  string
	write func(context.Context, *usher.Admin) error
	want  []string
}

// clears fills the store and makes the writes, each alone. If the adapter has transactions, it then does the same with
// each in a batch.
func (k *kit) clears(fill func(), subjects []string, writes ...clearing) {
	k.Helper()
	store := watch(k.Adapter)
	engine, err := usher.New(store, usher.WithCacheTTL(time.Hour), usher.WithLogger(slog.New(slog.DiscardHandler)))
	k.must(err)
	defer func() { k.must(engine.Close()) }()
	run := func(how string, send func(clearing) error) {
		fill()
		engine.Invalidate()
		store.loads(k, engine, subjects)
		for _, c := range writes {
			k.must(send(c))
			sameList(k, "AboutToChange: the subjects loaded again after "+c.what+how, store.loads(k, engine, subjects), c.want)
		}
	}
	run("", func(c clearing) error { return c.write(k.ctx, engine.Admin()) })
	if _, ok := k.Adapter.(usher.Transactor); ok {
		run(" in a batch", func(c clearing) error { return engine.Admin().Batch(k.ctx, c.write) })
	}
}

func deleteSubject(id string) func(context.Context, *usher.Admin) error {
	return func(ctx context.Context, admin *usher.Admin) error { return admin.DeleteSubject(ctx, id) }
}

var groupAffectedCases = []testCase{
	{"DeletingAGroupClearsJustItsMembers", func(k *kit) {
		fill := func() {
			k.saveSubjects(member("ana", eng), member("bo", ops), member("cy", staff), member(ops, eng), member(eng), member("group:empty"))
		}
		k.clears(fill, []string{"ana", "bo", "cy"},
			clearing{"deleting a stored group", deleteSubject(eng), []string{"ana", ops}},
			clearing{"deleting a group that is not stored", deleteSubject(staff), []string{"cy"}},
			clearing{"deleting a group without members", deleteSubject("group:empty"), nil})
	}},
}

var assignmentAffectedCases = []testCase{
	{"RemovalsClearJustTheirSubjects", func(k *kit) {
		revoke := func(ctx context.Context, admin *usher.Admin) error {
			_, err := admin.RevokeScope(ctx, "doc")
			return err
		}
		purge := func(ctx context.Context, admin *usher.Admin) error { _, err := admin.PurgeEnded(ctx); return err }
		k.clears(func() { k.grant(someHoldings()) }, []string{"ana", "bo", "cy", eng},
			clearing{"RevokeScopes", revoke, []string{"ana", eng}},
			clearing{"RevokeScopes that finds none", revoke, nil},
			clearing{"PurgeEnded", purge, []string{"bo"}},
			clearing{"PurgeEnded that finds none", purge, nil})
	}},
}
