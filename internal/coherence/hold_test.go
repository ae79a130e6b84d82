package coherence_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/coherence"
)

func TestChangesToKeysThatAReaderNoLongerReachesDoNotStarveIt(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.commit(map[string]string{"ana": "left"})
		tries := 0
		_, err := r.keeper.Read(t.Context(), func(reader *coherence.Reader) error {
			group, err := r.round(reader, "ana")
			require.NoError(t, err)
			_, err = r.round(reader, group[0])
			require.NoError(t, err)

			if tries++; tries == 3 { // the first try under a hold
				r.commit(map[string]string{"ana": "joined"})
			}
			r.commit(map[string]string{"left": "busy", "joined": "busy"})
			_, err = r.keeper.CatchUp(t.Context(), 0)
			return err
		})
		assert.NoError(t, err)
		assert.Equal(t, 4, tries)
	}, following)
}

func TestChangeToALateKeyCountsEvenIfItCameBeforeTheClaim(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		var early, late []string
		tries := 0
		_, err := r.keeper.Read(t.Context(), func(reader *coherence.Reader) (err error) {
			early, err = r.round(reader, "early")
			require.NoError(t, err)
			if tries++; tries < 3 {
				r.keeper.Invalidate(coherence.Key{ID: "early"})
				return nil
			}
			if tries == 3 {
				r.commit(map[string]string{"early": "new", "late": "new"})
				_, err = r.keeper.CatchUp(t.Context(), 0)
				require.NoError(t, err)
			}
			late, err = r.round(reader, "late")
			return err
		})
		require.NoError(t, err)
		assert.Equal(t, late, early)
	}, following)
}

func TestAReaderWhoseKeysAreCachedHasWaitedOnlyIfAWriteHeldItUp(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		key, tries := coherence.Key{ID: "a"}, 0
		refill := func() { _, _ = r.read(t.Context(), "a") }
		write, err := r.keeper.Begin(key)
		require.NoError(t, err)
		refill()
		read := func(reader *coherence.Reader) error {
			_, err := r.round(reader, "a")
			if tries++; tries <= 3 {
				r.keeper.Invalidate(key)
				refill()
			}
			if tries == 3 {
				write.End()
				refill()
			}
			return err
		}
		for _, want := range []bool{true, false} {
			waited, err := r.keeper.Read(t.Context(), read)
			require.NoError(t, err)
			assert.Equal(t, want, waited)
		}
	})
}
