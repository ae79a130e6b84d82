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

func TestARemovalLeavesTheRestOfItsFootprintCached(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.commit(map[string]string{"role": "there", "cached": "old", "revoked": "old"})
		_, err := r.read(t.Context(), "role", "cached", "revoked")
		require.NoError(t, err)

		revoke, err := r.keeper.Begin(coherence.Key{ID: "revoked"})
		require.NoError(t, err)
		defer revoke.End()
		r.commit(map[string]string{"revoked": "new"})
		removal, err := r.keeper.BeginRemoval(coherence.Key{ID: "role"}, coherence.Key{})
		require.NoError(t, err)
		defer removal.End()
		r.commit(map[string]string{"role": "", "holder": "new"})

		got, err := r.read(t.Context(), "holder", "revoked", "cached")
		require.NoError(t, err)
		assert.Equal(t, []string{"new", "new", "old"}, got, "what shows the removal shows the revoke before it")
		assert.Nil(t, r.cache.Peek("role"))
		assert.EqualValues(t, 5, r.cache.Counts.Loads)
	})
}
