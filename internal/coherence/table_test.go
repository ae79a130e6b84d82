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

// namingRig has values that name a key. Its first read of ana and of ben waits for answer to be closed.
func namingRig() (r *rig, answer chan struct{}) {
	answer = make(chan struct{})
	var asked sync.Map
	r = newRig(func(c *coherence.Config, s *coherence.Source[string]) {
		s.Cache.IndexBy(func(value *string) iter.Seq[string] { return slices.Values([]string{*value}) })
		c.Clears = func(changed coherence.Key, drop func(coherence.Key)) {
			drop(changed)
			r.table.DropNaming(changed.ID)
		}
		s.Read = func(ctx context.Context, id string) (string, error) {
			if _, before := asked.LoadOrStore(id, true); !before && id != "other" {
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

func TestAHeldReaderJoinsNoLoadThatANameWasDroppedBeside(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, answer := namingRig()
		time.AfterFunc(time.Millisecond, func() { close(answer) })
		tries := 0
		var got []string
		require.NoError(t, r.keeper.Read(t.Context(), func(reader *coherence.Reader) (err error) {
			if tries++; tries <= 2 {
				_, err = r.round(reader, "other")
				r.keeper.Invalidate(coherence.Key{ID: "other"})
				return err
			}
			got, err = r.round(reader, "ana")
			return err
		}))
		assert.Equal(t, []string{"nothing"}, got)
		<-answer
	})
}
