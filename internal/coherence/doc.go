// Package coherence keeps a few caches in step with the store behind them. A reader asks for some keys, may ask for
// more once it has seen their values, and gets values that the store held at one moment, none of them older than a
// write that had returned when the reader began.
//
// The package knows nothing of what the keys stand for. Its owner gives it a [Source] for each [Kind] of value.
//
// # The argument
//
// One mutex guards every change to the caches, and is never held during I/O. So "under the lock" is one instant.
//
// 1. Claims: a write that races a load is not lost (load.go).
//
// Emptying the cache after a write is not enough:
//
//	a load reads "ana is an editor"
//	                                  the role is revoked, and ana is dropped from the cache
//	the load stores what it read
//
// So whoever is busy with a key, reading or loading it, has a claim on it, made under the lock before the store is
// read. Dropping a key voids its claim, and those who come later get a new one. A load whose claim is void is not
// kept, and no later reader joins it. Hence if the revoke commits before the load reads, the load sees it; and if it
// commits after, the drop that follows finds either the claim, which it voids, or the stored entry, which it removes.
//
// 2. Tries: what a reader gets belongs together (read.go).
//
// A reader keeps its claims until it has all its values, and then looks at them under the lock. If none is void, no
// key was dropped since the reader took its value, so at that instant all of them were as good as cached together.
// It does not matter in what order, or in how many rounds, they were asked for. If one is void, it tries again. What
// is left to show is that values which are cached together belong together.
//
// 3. Footprints: what is cached belongs together (write.go).
//
// The store has a write before the caches hear of it, and another write can overtake it in that gap:
//
//	A saves a deny; the store commits
//	                                  B sees the deny, grants a role, and drops the subject
//	a reader pairs the new grant with the cached policies, which lack the deny
//	A drops the policies, too late
//
// So each write first announces its footprint: the keys that it may change. Until it ends, an entry within the
// footprint is in doubt, and every other entry is current. Entries in doubt are still good together, since they show
// the store as it was before those writes, as long as nothing newer joins them. That can happen in only two ways, and
// both drop the entries in doubt first: a write ends, or a load within a footprint brings its value. If that footprint
// has other keys too, the loaded value is dropped in their place, so that readers who need no load can go on.
//
// Keys of a [Source.Single] kind never give way to each other, because no reader pairs two of them.
//
// 4. Holds: a reader does not try for ever (hold.go).
//
// After two lost tries a reader puts a hold on each key as it claims it, and new writes to those keys wait in
// [Keeper.Admit], for one load timeout at most. If no key of a try was within a footprint from its claim to the end of
// the try, none of the keeper's writes has outdated its values, and the reader takes them even if a claim is void.
// Either that key was dropped without having changed, or it was written elsewhere, which nothing can hold back. The
// reader need not see that write, since the drop came after it began.
//
// 5. Following: the same for writes made elsewhere (follow.go).
//
// Those have no footprint. But if the store keeps a [Log] and [Config.Follow] is set, all that is cached is as the store
// had it at one revision. Catching up keeps that true, by dropping what has changed since. A load does, by catching up
// after it has read: if its key has changed meanwhile, that voids its claim, and if not, its value is that of the new
// revision too. Under a hold, the reader then takes a void claim only if at most one of its keys has changed since the
// try began, for the others were the same at whatever moment that one was read.
//
// 6. Names: dropping values by what they hold (load.go).
//
// Deleting a role changes each subject that holds it, and only a subject's value tells whether it does. So
// [Table.DropNaming] looks wherever a value can be. One that is cached is removed. One that a reader has taken voids its
// claim. One that is still being read cannot be looked at yet, so its load notes the name, takes no further readers, and
// is thrown away at its end if its value has that name. All other values are the same before and after that write.
//
// A refresh (table.go) is an ordinary load that nobody waits for, so it needs no argument of its own. Nor do loads that
// wait for each other or share a read (flight.go), since each reads the store after its claim was made.
//
// # Reading without the lock
//
// Under the lock, all that a step outdates is dropped before anything newer is stored. So the caches belong together
// at every instant, and the owner may read them directly: get each entry, and then check that those before the last
// are still there. If so, they were all cached when the last was read. The owner must check their age itself.
package coherence
