package memstore

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const unknown = "unknown"

func TestTransactionIsSeenWholeOrNotAtAll(t *testing.T) {
	ctx, errOwn, one, two := t.Context(), errors.New("own"), 1, 2
	for _, result := range []error{nil, errOwn} {
		var db, tx DB[string]
		var rows Table[int]
		rows.Put("old", &one)
		side := rows.Begin()
		err := db.Transact(ctx, &tx, unknown, func() error {
			require.NoError(t, tx.Write(ctx, func() error { side.Put("old", nil); side.Put("new", &two); return nil }, "moved"))
			require.NoError(t, db.Read(ctx, func() { assert.Equal(t, []*int{&one}, rows.Rows()) }))
			assert.Equal(t, []*int{&two}, side.Rows())
			assert.True(t, tx.InTransaction())
			return result
		}, side.Commit)
		require.ErrorIs(t, err, result)
		if result == nil {
			assert.Equal(t, []*int{&two}, rows.Rows())
			assert.Equal(t, []string{"moved"}, db.Since(0, unknown))
		} else {
			assert.Equal(t, []*int{&one}, rows.Rows())
			assert.Zero(t, db.Revision())
		}
		assert.False(t, tx.InTransaction())
		require.ErrorIs(t, tx.Read(ctx, func() {}), errTransactionOver)
	}
}

func TestWriteThatWaitsForATransactionCanGiveUp(t *testing.T) {
	var db, tx DB[string]
	require.NoError(t, db.Transact(t.Context(), &tx, unknown, func() error {
		ctx, cancel := context.WithCancel(t.Context())
		go cancel()
		require.ErrorIs(t, db.Write(ctx, func() error { return nil }, "late"), context.Canceled)
		return nil
	}, func() {}))
}

func TestLogSaysWhenItCannotTell(t *testing.T) {
	var db DB[string]
	db.Log(make([]string, 2*keptEvents+1)...)
	now := db.Revision()
	assert.Len(t, db.Since(now-keptEvents, unknown), keptEvents)
	assert.Empty(t, db.Since(now, unknown))
	assert.Equal(t, []string{unknown}, db.Since(now-keptEvents-1, unknown))
	assert.Equal(t, []string{unknown}, db.Since(now+1, unknown))
}
