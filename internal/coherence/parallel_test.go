package coherence_test

import (
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher/internal/coherence"
)

// The scheduler puts all steps in an order, which hides data races from the detector. Here nothing does.
func TestReadersInParallelNeverSeeHalfAWrite(t *testing.T) {
	for _, options := range [][]rigOption{nil, {instant}, {following}} {
		staged(t, func(t *testing.T, r *rig) {
			var all sync.WaitGroup
			for range 2 {
				all.Go(func() {
					for i := range 200 {
						writeBoth(t, r, strconv.Itoa(i))
					}
				})
			}
			for range 4 {
				all.Go(func() {
					for range 200 {
						readBoth(t, r)
					}
				})
			}
			all.Wait()
		}, options...)
	}
}

func writeBoth(t *testing.T, r *rig, value string) {
	footprint := []coherence.Key{{ID: "a"}, {ID: "b"}}
	assert.NoError(t, r.keeper.Admit(t.Context(), footprint...))
	if w, err := r.keeper.Begin(footprint...); assert.NoError(t, err) {
		r.keeper.Invalidate(r.commit(map[string]string{"a": value, "b": value})...)
		w.End()
	}
}

func readBoth(t *testing.T, r *rig) {
	var a, b []string
	_, err := r.keeper.Read(t.Context(), func(reader *coherence.Reader) (err error) {
		if a, err = r.round(reader, "a"); err == nil {
			b, err = r.round(reader, "b")
		}
		return err
	})
	assert.NoError(t, err)
	assert.Equal(t, a, b)
}
