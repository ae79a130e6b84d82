package coherence_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/usher-authz/usher/internal/cache"
	"github.com/usher-authz/usher/internal/coherence"
)

// settings differ from seed to seed, so that no one kind of trouble always hides another. A rate n means one time in
// n, and 0 never.
type settings struct {
	TTL, RefreshAge                    time.Duration
	cacheSize                          int
	follow, poll, instant              bool
	largeRules, rolesTogether          bool
	rolesClearUsers, closeEarly        bool
	readers, writers, outsiders        int
	loadSpeed, readerSpeed             int
	nameRate, wideRate                 int
	faultRate, stallRate, disturbances int
	deletesRoles                       bool    // and clears only the entries that name them
	calm                               bool    // entries last long enough to be in doubt, and only footprints keep them together
	queueRate                          int     // of writes that begin long after they were admitted
	gap                                int     // the most steps that a writer lingers after its commit
	written                            keyList // the keys that writes go to
}

func drawSettings(s *scheduler) settings {
	c := settings{
		TTL: pick(s, 0, 20*time.Millisecond, 300*time.Millisecond, time.Hour, time.Hour), cacheSize: pick(s, 1, 2, 8, 8),
		follow: s.oneIn(3), instant: s.oneIn(5), rolesClearUsers: s.oneIn(2), closeEarly: s.oneIn(8),
		readers: pick(s, 1, 2, 3), writers: pick(s, 0, 1, 2, 3), outsiders: pick(s, 0, 0, 0, 1),
		loadSpeed: pick(s, 2, 8, 30), readerSpeed: pick(s, 2, 8, 30), nameRate: pick(s, 2, 4, 8), wideRate: pick(s, 0, 2, 6),
		faultRate: pick(s, 0, 0, 12), stallRate: pick(s, 0, 0, 6, 20), disturbances: pick(s, 0, 4, 20),
	}
	c.gap, c.queueRate = pick(s, 2, 8, 20), pick(s, 0, 2, 4)
	c.written = pick(s, allKeys, allKeys, keysOf[groupKind], mayName[userKind], slices.Concat(keysOf[:groupKind]...))
	c.RefreshAge = pick(s, c.TTL, c.TTL/4, min(c.TTL, 30*time.Microsecond))
	if c.follow {
		c.poll, c.outsiders, c.instant = s.oneIn(2), pick(s, 1, 2, 3), false
		c.writers /= pick(s, 1, 2, 4)
		c.readerSpeed, c.gap = pick(s, 2, 8), pick(s, 2, 8)
	} else if c.calm = s.oneIn(3); c.calm {
		c.TTL, c.RefreshAge, c.cacheSize, c.rolesClearUsers = time.Hour, time.Hour, 8, false
		c.readers, c.writers, c.outsiders, c.disturbances, c.queueRate = 2, 3, 0, 0, 0
		c.loadSpeed, c.readerSpeed, c.gap = 100, 100, pick(s, 2, 4)
	}
	c.largeRules, c.rolesTogether = s.oneIn(2), s.oneIn(2)
	c.deletesRoles = !c.rolesClearUsers && c.outsiders == 0 && s.oneIn(2)
	return c
}

// world is one run of the simulation.
type world struct {
	*scheduler
	settings
	store  store
	keeper *coherence.Keeper
	tables [kindCount]*coherence.Table[value]
	caches [kindCount]*cache.Cache[value]

	reads  []*read  // under way
	writes []*write // under way
	loads  []*load  // that are in the store
	closed bool

	due        map[coherence.Key]uint64              // the revision that a reader who begins now must see
	dropped    map[coherence.Key]time.Duration       // when the keeper last had cause to drop it
	unfollowed keyList                               // written elsewhere with no Follow, so they may mix with anything
	failedAt   map[error]time.Duration               // the errors of loads
	crowded    time.Duration                         // when more than one key was last in doubt
	cached     map[coherence.Key]*cache.Entry[value] // after the last step
	reached    [hardCases]bool
}

// value is what a load brings.
type value struct {
	*version
	load *load
}

func (v value) String() string { return fmt.Sprintf("%s@%d", v.key.ID, v.from) }

func (v *value) rolesNamed() iter.Seq[string] {
	var ids []string
	for _, key := range v.names.among(keysOf[roleKind]) {
		ids = append(ids, key.ID)
	}
	return slices.Values(ids)
}

// load is one key in a call of a source.
type load struct {
	key      coherence.Key
	ctx      context.Context
	began    time.Duration
	returned time.Duration
	usedBy   *read // the last one
}

const maxSteps = 20_000

var errStore = errors.New("the store failed")

func simulate(t *testing.T, seed uint64) (w *world) {
	s := &scheduler{rand: rand.New(rand.NewPCG(seed, 0))}
	w = &world{scheduler: s, settings: drawSettings(s)}
	defer func() {
		if r := recover(); r != nil { // synctest's, for a goroutine that is blocked for good
			w.failure = cmp.Or(w.failure, fmt.Sprintf("%q is broken: %v", noStrays, r))
		}
	}()
	synctest.Test(t, func(*testing.T) {
		defer w.enter()()
		w.build()
		w.run()
	})
	return w
}

func (w *world) build() {
	w.epoch = time.Now()
	w.store.current = map[coherence.Key]*version{}
	w.store.commit(allKeys, w.drawNames)
	w.due, w.dropped, w.failedAt = map[coherence.Key]uint64{}, map[coherence.Key]time.Duration{}, map[error]time.Duration{}

	w.cached = map[coherence.Key]*cache.Entry[value]{}

	w.keeper = coherence.New(coherence.Config{
		Clears: w.clears, Log: &coherence.Log{Revision: w.revision, Changes: w.changes}, Follow: w.follow,
		LoadTimeout: loadTimeout, RefreshAge: w.RefreshAge, OnLoad: w.onLoad,
		Logger: slog.New(slog.DiscardHandler), ErrClosed: errClosed,
	})
	subjects := cache.New[value](w.cacheSize, w.TTL)
	w.caches = [kindCount]*cache.Cache[value]{
		cache.New[value](1, w.TTL), subjects, subjects, cache.New[value](w.cacheSize, w.TTL),
	}
	subjects.IndexBy((*value).rolesNamed)
	w.caches[roleKind].IndexBy((*value).rolesNamed)
	for kind := range kindCount {
		source := coherence.Source[value]{
			Kind: kind, Cache: w.caches[kind], Name: kindNames[kind], Describe: func(id string) string { return id },
			Read: func(ctx context.Context, id string) (value, error) {
				values, err := w.get(ctx, kind, id)
				return values[0], err
			},
			Single: isSingle(kind), Instant: w.isInstant(kind), Large: w.largeRules && kind == rulesKind,
			Stored: w.midStep, Dropped: w.midStep,
		}
		if w.rolesTogether && kind == roleKind {
			source.ReadMany = func(ctx context.Context, ids []string) ([]value, []error) {
				values, err := w.get(ctx, kind, ids...)
				return values, slices.Repeat([]error{err}, len(ids))
			}
		}
		w.tables[kind] = coherence.AddTable(w.keeper, source)
	}
}

func (w *world) isInstant(kind coherence.Kind) bool {
	return w.instant && (kind == userKind || kind == groupKind)
}

func (w *world) run() {
	cast := func(n int, name string, act func(*actor), speeds ...int) {
		for i := range n {
			w.spawn(newActor(fmt.Sprint(name, " ", i+1), pick(w.scheduler, speeds...)), act)
		}
	}
	cast(w.readers, "reader", w.reader, w.readerSpeed, w.readerSpeed/2)
	cast(1, "glancer", w.glancer, 2, 8, 30)
	cast(w.writers, "writer", w.writer, 2, 8, 30)
	cast(w.outsiders, "outsider", w.outsider, 2, 8, 30)
	w.spawn(newActor("fate", 2), w.fate)
	if w.poll {
		go w.keeper.Poll(7*time.Millisecond + time.Nanosecond) // never at the time of a step
	}

	w.sleep(time.Microsecond)
	w.stepWhile(func() bool { return w.running > 0 })
	if w.poll && !w.closed {
		w.close(newActor("the end", 0))
		w.sleep(time.Microsecond)
	}
	w.stepWhile(func() bool { return len(w.parked) > 0 })
	w.checkIdle()
	for _, c := range w.caches {
		w.reach(entryEvicted, c.Counts.Evictions > 0)
	}
}

func (w *world) stepWhile(busy func() bool) {
	for steps := 0; busy(); steps++ {
		if steps == maxSteps {
			w.fail(progress, "the run has not ended after %d steps", steps)
			return
		}
		w.step()
		w.checkStandstill()
	}
}

func (w *world) reach(c hardCase, did bool) { w.reached[c] = w.reached[c] || did }

// fate lets time pass, cancels those who wait, invalidates for no reason, and may close the keeper.
func (w *world) fate(a *actor) {
	for range w.disturbances {
		w.park(a)
		switch w.rand.IntN(4) {
		case 0:
			w.pause = pick(w.scheduler, time.Millisecond, 15*time.Millisecond, 15*time.Millisecond, 200*time.Millisecond)
			w.note(a, "lets %v pass", w.pause)
		case 1:
			w.cancelOne(a)
		default:
			keys := w.drawFootprint()
			w.note(a, "invalidates %v", keys)
			w.outside(func() { w.keeper.Invalidate(keys...) })
		}
	}
	if w.closeEarly {
		for range 8 {
			w.park(a)
		}
		w.close(a)
	}
}

// cancelOne spares those who could come to a select with two cases ready, since the seed would not decide between them.
func (w *world) cancelOne(a *actor) {
	var calls []*call
	for _, r := range w.reads {
		if !w.instant && (!w.isParked(r.actor) || r.tries < firstHeldTry) {
			calls = append(calls, &r.call)
		}
	}
	for _, wr := range w.writes {
		if !wr.admitted {
			calls = append(calls, &wr.call)
		}
	}
	if calls != nil {
		c := pick(w.scheduler, calls...)
		w.note(a, "cancels %s", c.actor.name)
		c.cancel()
	}
}

func (w *world) close(a *actor) {
	w.note(a, "closes the keeper")
	w.closed = true
	var writes []<-chan struct{}
	w.outside(func() { writes = w.keeper.Close() })
	w.checkClosed(writes)
}

// maybeStall keeps an actor from being picked after it parks, for less or more than the load timeout.
func (w *world) maybeStall(a *actor) {
	if w.oneIn(w.stallRate) {
		a.stalled = w.now() + pick(w.scheduler, loadTimeout/20, loadTimeout/3, 2*loadTimeout)
		w.note(a, "hangs until %v", a.stalled)
	}
}

// visit is a call to the store, which parks before it looks and after. The store may fail, panic or hang, and need not
// heed its context.
func (w *world) visit(ctx context.Context, a *actor, look func()) error {
	w.park(a)
	look()
	w.maybeStall(a)
	w.park(a)
	switch {
	case ctx.Err() != nil && w.oneIn(2):
		w.note(a, "gives up")
		return ctx.Err()
	case w.oneIn(w.faultRate):
		w.note(a, "fails")
		return errStore
	case w.oneIn(4 * w.faultRate):
		w.note(a, "panics")
		panic(errStore)
	}
	w.note(a, "answers")
	return nil
}

func (w *world) get(ctx context.Context, kind coherence.Kind, ids ...string) (values []value, err error) {
	defer w.enter()()
	began := w.now()
	if deadline, ok := ctx.Deadline(); ok {
		began = deadline.Sub(w.epoch) - loadTimeout
	}
	for _, id := range ids {
		l := &load{key: coherence.Key{Kind: kind, ID: id}, ctx: ctx, began: began}
		w.checkNewLoad(l)
		w.loads, values = append(w.loads, l), append(values, value{load: l})
		defer func() {
			l.returned = w.now()
			w.loads = slices.DeleteFunc(w.loads, func(other *load) bool { return other == l })
		}()
	}

	a := newActor(fmt.Sprint("load ", ids, " of ", began), w.loadSpeed)
	err = w.visit(ctx, a, func() {
		for i := range values {
			values[i].version = w.store.current[values[i].load.key]
			w.note(a, "reads %v, which names %v", values[i], values[i].names)
		}
	})
	if !w.isInstant(kind) && w.oneIn(8*w.faultRate) {
		w.note(a, "ends its goroutine instead")
		runtime.Goexit()
	}
	key := values[0].load.key
	w.reach(loadDropped, err == nil && !w.follow && ctx.Err() == nil && w.dropped[key] < began && w.inWideFootprint(key))
	w.reach(loadAbandoned, errors.Is(ctx.Err(), context.Canceled) && !w.closed)
	w.reach(loadOfSeveral, len(ids) > 1)
	return values, err
}

func (w *world) revision(ctx context.Context) (uint64, error) {
	_, now, err := w.changes(ctx, 0)
	return now, err
}

func (w *world) changes(ctx context.Context, since uint64) (_ []coherence.Key, now uint64, err error) {
	defer w.enter()()
	a := newActor(fmt.Sprint("query of ", w.now()), 2*w.loadSpeed)
	var changed keyList
	err = w.visit(ctx, a, func() {
		if changed, now = w.store.changesSince(since), w.store.revision(); changed != nil && w.oneIn(30) {
			changed = keyList{{Kind: rulesKind}, {Kind: userKind}, {Kind: groupKind}, {Kind: roleKind}} // its history is gone
		}
		w.note(a, "finds %v changed from revision %d to %d", changed, since, now)
	})
	w.reach(logFailed, err != nil)
	if err == nil && ctx.Err() == nil {
		for _, r := range w.reads {
			r.try.logged = append(r.try.logged, changed...)
		}
	}
	return changed, now, err
}

func (w *world) clears(changed coherence.Key, drop func(coherence.Key)) {
	keys := keyList{changed}
	if changed.Kind == roleKind && w.rolesClearUsers {
		keys = append(keys, coherence.Key{Kind: userKind}, coherence.Key{Kind: groupKind})
	}
	for _, key := range keys {
		drop(key)
	}
	if changed.Kind == roleKind && w.deletesRoles {
		for _, all := range mayNameRoles {
			for _, role := range keys.among(keysOf[roleKind]) {
				w.tables[all.Kind].DropNaming(role.ID)
			}
		}
		keys = mayNameRoles
	}
	defer w.enter()()
	for _, key := range keys.among(allKeys) {
		w.dropped[key] = w.now()
	}
}

// midStep runs under the keeper's lock, at instants that a reader without the lock can see.
func (w *world) midStep() {
	defer w.enter()()
	w.checkCaches()
}

func (w *world) onLoad(name string, took time.Duration, err error) {
	defer w.enter()()
	w.checkLoadTime(name, took)
	if err != nil {
		w.failedAt[err] = w.now()
		w.reach(loadFailed, errors.Is(err, errStore))
		w.reach(loadTimedOut, errors.Is(err, context.DeadlineExceeded))
		w.reach(loadPanicked, isPanic(err))
	}
}

func isPanic(err error) bool { return err != nil && strings.Contains(err.Error(), "panicked") }
