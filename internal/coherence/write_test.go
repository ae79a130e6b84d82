package coherence_test

import (
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/coherence"
)

func TestKeysThatAWriteNamesLateAreNotReadHalfChanged(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.commit(map[string]string{"a": "old", "b": "old"})
		_, err := r.read(t.Context(), "a")
		require.NoError(t, err)

		write, err := r.keeper.Begin()
		require.NoError(t, err)
		write.Widen(coherence.Key{ID: "a"}, coherence.Key{ID: "b"})
		changed := r.commit(map[string]string{"a": "new", "b": "new"})

		read := make(chan []string, 1)
		go func() {
			values, err := r.read(t.Context(), "a", "b")
			assert.NoError(t, err)
			read <- values
		}()
		synctest.Wait()
		r.keeper.Invalidate(changed...)
		write.End()
		assert.Equal(t, []string{"new", "new"}, <-read)
	})
}
