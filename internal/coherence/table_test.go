package coherence_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher/internal/coherence"
)

func TestClearsThatGoesByCachedValuesReachesALoadUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r *rig
		answer := make(chan struct{})
		r = newRig(func(c *coherence.Config, s *coherence.Source[string]) {
			c.Clears = func(changed coherence.Key, drop func(coherence.Key)) {
				drop(changed)
				if e := r.cache.Peek("ana"); e != nil && e.Value == changed.ID {
					drop(coherence.Key{ID: "ana"})
				}
				r.table.VoidClaims()
			}
			s.Read = func(ctx context.Context, id string) (string, error) {
				defer func() { <-answer }()
				return r.get(ctx, id)
			}
		})
		r.commit(map[string]string{"ana": "editor"})
		go func() { _, _ = r.read(t.Context(), "ana") }()
		synctest.Wait()

		r.commit(map[string]string{"ana": "nothing"})
		r.keeper.Invalidate(coherence.Key{ID: "editor"})
		close(answer)
		synctest.Wait()

		got, err := r.read(t.Context(), "ana")
		assert.NoError(t, err)
		assert.Equal(t, []string{"nothing"}, got)
	})
}
