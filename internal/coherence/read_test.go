package coherence_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/coherence"
)

func TestReadersOwnErrorCountsOnlyIfItsValuesBelongTogether(t *testing.T) {
	errCycle := errors.New("a and b name each other")
	for b, want := range map[string]error{"": nil, "b": errCycle} {
		staged(t, func(t *testing.T, r *rig) {
			r.commit(map[string]string{"a": "b"})
			tries := 0
			_, err := r.keeper.Read(t.Context(), func(reader *coherence.Reader) error {
				first, err := r.round(reader, "a")
				require.NoError(t, err)
				if tries++; tries == 1 {
					r.keeper.Invalidate(r.commit(map[string]string{"a": b, "b": "a"})...)
				}
				second, err := r.round(reader, "b")
				require.NoError(t, err)
				if first[0] == "b" && second[0] == "a" {
					return errCycle
				}
				return nil
			})
			assert.Equal(t, want, err)
			assert.Equal(t, 2, tries)
		})
	}
}

func TestFailedLoadEndsAReadEvenIfItsKeyWasDropped(t *testing.T) {
	errDown := errors.New("down")
	staged(t, func(t *testing.T, r *rig) {
		tries := 0
		_, err := r.keeper.Read(t.Context(), func(reader *coherence.Reader) error {
			tries++
			_, err := r.round(reader, "a")
			r.keeper.Invalidate(coherence.Key{ID: "a"})
			return err
		})
		assert.ErrorIs(t, err, errDown)
		assert.Equal(t, 1, tries)
	}, func(_ *coherence.Config, s *coherence.Source[string]) {
		s.Read = func(context.Context, string) (string, error) { return "", errDown }
	})
}

func TestSlowHookKeepsNoOtherReaderFromAnInstantLoad(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		go func() { _, _ = r.read(t.Context(), "a", "b") }()
		synctest.Wait()
		began := time.Now()
		_, err := r.read(t.Context(), "b")
		assert.NoError(t, err)
		assert.Zero(t, time.Since(began))
		time.Sleep(time.Hour)
	}, instant, func(c *coherence.Config, _ *coherence.Source[string]) {
		c.OnLoad = func(_ string, took time.Duration, _ error) {
			assert.Zero(t, took)
			time.Sleep(time.Minute)
		}
	})
}

func TestReaderOfAnInstantSourceCanLeaveWhileTheLogHangs(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		began := time.Now()
		_, err := r.read(ctx, "a")
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, time.Millisecond, time.Since(began))
		time.Sleep(loadTimeout)
	}, instant, following, func(c *coherence.Config, _ *coherence.Source[string]) {
		c.Log.Revision = func(ctx context.Context) (uint64, error) {
			<-ctx.Done()
			return 0, ctx.Err()
		}
	})
}

func TestCachedEntryIsReadWithNoLockAndNoAllocation(t *testing.T) {
	r := newRig()
	r.commit(map[string]string{"a": "cached"})
	_, err := r.read(t.Context(), "a")
	require.NoError(t, err)

	var got string
	r.keeper.Locked(func() { // a hit that took the lock would never return
		assert.Zero(t, testing.AllocsPerRun(100, func() {
			entry := r.cache.Get("a")
			r.table.Refresh(entry, r.keeper.Now())
			if !r.keeper.Closed() {
				got = entry.Value
			}
		}))
	})
	assert.Equal(t, "cached", got)
}
