package coherence_test

import (
	"context"
	"iter"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/coherence"
)

// byNames makes each value the name of a key, and has a change to that key drop it.
func byNames(r **rig) rigOption {
	return func(c *coherence.Config, s *coherence.Source[string]) {
		s.Cache.IndexBy(func(value *string) iter.Seq[string] { return slices.Values([]string{*value}) })
		c.Clears = func(changed coherence.Key, drop func(coherence.Key)) {
			drop(changed)
			(*r).table.DropNaming(changed.ID)
		}
	}
}

// namingRig has deleted ana's role while she and ben are loading. Those loads wait for answer to be closed.
func namingRig() (r *rig, answer chan struct{}) {
	answer = make(chan struct{})
	var asked sync.Map
	r = newRig(byNames(&r), func(_ *coherence.Config, s *coherence.Source[string]) {
		s.Read = func(ctx context.Context, id string) (string, error) {
			if _, before := asked.LoadOrStore(id, true); !before {
				defer func() { <-answer }()
			}
			return r.get(ctx, id)
		}
	})
	r.commit(map[string]string{"ana": "editor", "ben": "viewer"})
	for _, id := range []string{"ana", "ben"} {
		go func() { _, _ = r.read(context.Background(), id) }()
	}
	synctest.Wait()
	r.commit(map[string]string{"ana": "nothing"})
	r.keeper.Invalidate(coherence.Key{ID: "editor"})
	return r, answer
}

func TestDroppingANameReachesJustTheLoadsThatBringIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, answer := namingRig()
		close(answer)
		synctest.Wait()

		got, err := r.read(t.Context(), "ana", "ben")
		require.NoError(t, err)
		assert.Equal(t, []string{"nothing", "viewer"}, got)
		assert.EqualValues(t, 3, r.cache.Counts.Loads, "ben is loaded once")
	})
}

func TestLoadThatANameWasDroppedBesideIsNotJoined(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, answer := namingRig()
		defer close(answer)
		got, err := r.read(t.Context(), "ana")
		require.NoError(t, err)
		assert.Equal(t, []string{"nothing"}, got)
	})
}

func TestKeyInDemandIsKeptThoughOtherNamesAreDroppedAllTheTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r *rig
		r = newRig(byNames(&r), func(_ *coherence.Config, s *coherence.Source[string]) {
			s.Read = func(ctx context.Context, id string) (string, error) {
				time.Sleep(25 * time.Millisecond)
				return r.get(ctx, id)
			}
		})
		for range 10 {
			time.Sleep(10 * time.Millisecond)
			r.keeper.Invalidate(coherence.Key{ID: "editor"})
			go func() { _, _ = r.read(t.Context(), "ben") }()
		}
		time.Sleep(time.Second)
		assert.EqualValues(t, 3, r.cache.Counts.Loads)
	})
}
