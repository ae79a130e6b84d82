package coherence_test

import (
	"slices"

	"github.com/usher-authz/usher/internal/coherence"
)

const writesEach = 10

// write is one write through the keeper, from Admit to End.
type write struct {
	call
	keys, footprint keyList
	deletes         bool    // a role, which changes the values that name it too
	behind          []*read // whose holds were in its way when it came
	admitted, begun bool
}

func (w *world) drawNames(key coherence.Key) (names keyList) {
	for _, other := range mayName[key.Kind] {
		if w.oneIn(w.nameRate) {
			names = append(names, other)
		}
	}
	return names
}

// drawFootprint returns one key or, if it is wide, whole kinds and several keys.
func (w *world) drawFootprint() (keys keyList) {
	if !w.oneIn(w.wideRate) {
		return keyList{pick(w.scheduler, w.written...)}
	}
	for range pick(w.scheduler, 1, 2, 2, 3) {
		key := pick(w.scheduler, w.written...)
		if w.oneIn(3) {
			key.ID = ""
		}
		keys = append(keys, key)
	}
	return keys
}

func (w *world) inDoubt(key coherence.Key) bool {
	return slices.ContainsFunc(w.writes, func(wr *write) bool { return wr.begun && wr.footprint.has(key) })
}

// inWideFootprint reports whether a write under way may change the key and another that a reader can pair it with.
func (w *world) inWideFootprint(key coherence.Key) bool {
	return slices.ContainsFunc(w.writes, func(wr *write) bool {
		return wr.begun && wr.footprint.has(key) && slices.ContainsFunc(wr.footprint, func(other coherence.Key) bool {
			return other.Kind != key.Kind || other != key && !isSingle(key.Kind)
		})
	})
}

func (w *world) noteCrowding() {
	inDoubt := 0
	for _, wr := range w.writes {
		if wr.begun {
			inDoubt += len(wr.footprint)
			if wr.footprint[0].ID == "" {
				inDoubt++
			}
		}
	}
	if inDoubt > 1 {
		w.crowded = w.now()
	}
}

func (w *world) commit(a *actor, keys keyList) (revision uint64) {
	w.store.commit(keys, w.drawNames)
	w.note(a, "commits %v as revision %d", keys, w.store.revision())
	return w.store.revision()
}

// makeDue obliges later readers of the keys to see a revision.
func (w *world) makeDue(keys keyList, revision uint64) {
	for _, key := range keys.among(allKeys) {
		w.due[key] = max(w.due[key], revision)
	}
}

func (w *world) writer(a *actor) {
	for range writesEach {
		w.park(a)
		wr := &write{call: w.newCall(a), keys: w.drawFootprint()}
		wr.footprint = wr.keys
		if wr.deletes = w.deletesRoles && len(wr.keys) == 1 && wr.keys[0].Kind == roleKind && w.oneIn(2); wr.deletes {
			wr.footprint = mayNameRoles
		}
		w.writes = append(w.writes, wr)
		if w.admit(wr) {
			w.write(wr)
		}
		w.writes = slices.DeleteFunc(w.writes, func(other *write) bool { return other == wr })
		wr.cancel()
	}
}

func (w *world) admit(wr *write) bool {
	w.note(wr.actor, "asks to write %v", wr.footprint)
	for _, r := range w.reads {
		if w.holding(r) && !r.try.letGo && wr.footprint.meets(r.held) {
			wr.behind = append(wr.behind, r)
		}
	}
	var err error
	w.outside(func() { err = w.keeper.Admit(wr.ctx, wr.footprint...) })
	if err != nil && wr.ctx.Err() == nil {
		w.fail(progress, "%s was not admitted: %v", wr.actor.name, err)
	}
	wr.admitted = err == nil
	return wr.admitted
}

// write invalidates and ends whatever comes of it, so one that fails after its commit is like one that succeeds.
func (w *world) write(wr *write) {
	a := wr.actor
	w.park(a)
	if w.oneIn(w.queueRate) {
		w.queue(wr)
	}
	w.note(a, "begins")
	var underWay *coherence.Write
	var err error
	w.outside(func() { underWay, err = w.keeper.Begin(wr.footprint...) })
	if (err != nil) != w.closed {
		w.fail(noStrays, "Begin returned %v, and closed is %v", err, w.closed)
	}
	if err != nil {
		return
	}
	wr.begun = true
	for _, r := range w.reads {
		r.try.metLaterWrite = r.try.metLaterWrite || wr.footprint.meets(r.try.asked)
	}

	w.park(a)
	var revision uint64
	changed := wr.keys
	if wr.deletes {
		changed = slices.Concat(changed, w.store.naming(wr.keys))
	}
	if w.oneIn(8) {
		w.note(a, "fails before its commit")
	} else {
		revision = w.commit(a, changed)
	}
	w.maybeStall(a)
	for range 1 + w.rand.IntN(w.gap) { // the gap in which others can overtake it
		w.park(a)
	}
	w.note(a, "invalidates %v", wr.keys)
	for _, r := range w.reads {
		r.try.overwritten = r.try.overwritten || wr.keys.meets(r.try.asked)
	}
	w.outside(func() { w.keeper.Invalidate(wr.keys...) })

	w.park(a)
	w.note(a, "ends")
	w.noteCrowding()
	w.outside(underWay.End)
	w.makeDue(changed, revision)
	for _, key := range wr.footprint.among(allKeys) {
		w.dropped[key] = w.now()
	}
}

// queue keeps a write that was admitted until it can get past a hold, or for a while.
func (w *world) queue(wr *write) {
	for range 60 {
		if slices.ContainsFunc(w.reads, func(r *read) bool { return w.holding(r) && wr.footprint.meets(r.try.asked) }) {
			return
		}
		w.park(wr.actor)
	}
}

// outsider writes behind the keeper's back. Unless the keeper follows the log, it must say so afterwards.
func (w *world) outsider(a *actor) {
	for range 2 * writesEach {
		w.park(a)
		keys := w.drawFootprint()
		if !w.follow {
			w.unfollowed = append(w.unfollowed, keys...)
		}
		revision := w.commit(a, keys)
		for range 1 + w.rand.IntN(w.gap) {
			w.park(a)
		}
		if !w.follow || w.oneIn(4) {
			w.note(a, "invalidates %v", keys)
			w.outside(func() { w.keeper.Invalidate(keys...) })
			w.makeDue(keys, revision)
		}
	}
}
