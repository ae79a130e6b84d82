// Package gather keeps a crowd of reads by key from flooding a database.
//
// A caller that finds a free place at the [Gate] reads at once, on its own goroutine. The others wait, and when a place
// comes free, one read serves many of them. Nobody joins a read that has begun: it may have missed a commit from just
// before the call.
package gather

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// The limits of a read that callers share. A key that is too long for the database is thus read alone.
const (
	MaxKeys  = 256
	maxBytes = 128 << 10
)

// Reader reads one sort of row. Set its fields before the first use.
type Reader[Row any] struct {
	Gate *Gate
	// Query returns the rows of the keys, of which there are at most MaxKeys, and none twice. Its context has a caller's
	// values only if it is that caller's alone. It is also called with no keys, to learn whether the database works.
	Query func(ctx context.Context, keys []string) ([]Row, error)
	Key   func(*Row) string
}

// Read returns the rows of the keys, of which there may be at most MaxKeys, and none twice. The slice is the caller's
// own, but what its rows point to may be shared, and must not be changed.
func (r *Reader[Row]) Read(ctx context.Context, keys ...string) (rows []Row, err error) {
	if free := r.Gate.enter(); free != nil {
		defer free()
		return r.Query(ctx, keys)
	}
	c := &call{ctx: ctx, keys: slices.Clone(keys), reader: r, done: make(chan struct{})}
	if err := r.Gate.await(c); err != nil {
		return nil, err
	}
	byKey := c.rows.(map[string][]Row)
	for _, key := range keys {
		rows = append(rows, byKey[key]...)
	}
	return rows, nil
}

var errGoexit = errors.New("the query ended its goroutine")

// serve runs on a goroutine where no caller could recover from a panic.
func (r *Reader[Row]) serve(ctx context.Context, calls []*call) {
	answered, err := 0, errGoexit
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the query panicked: %v", cause)
		}
		answer(calls[answered:], nil, err)
	}()
	r.narrow(ctx, calls, &answered)
}

// narrow answers the calls in their order, and counts them. If the read fails though the database works, one of its
// rows may be to blame, so each half is tried by itself. While the database is down, a batch costs only two reads.
func (r *Reader[Row]) narrow(ctx context.Context, calls []*call, answered *int) {
	var keys []string
	for _, c := range calls {
		keys = append(keys, c.keys...)
	}
	slices.Sort(keys)
	rows, err := r.Query(ctx, slices.Compact(keys))
	if half := len(calls) / 2; err != nil && half > 0 && r.works(ctx) {
		r.narrow(ctx, calls[:half], answered)
		r.narrow(ctx, calls[half:], answered)
		return
	}
	byKey := make(map[string][]Row, len(keys))
	for i := range rows {
		key := r.Key(&rows[i])
		byKey[key] = append(byKey[key], rows[i])
	}
	answer(calls, byKey, err)
	*answered += len(calls)
}

func (r *Reader[Row]) works(ctx context.Context) bool {
	if ctx.Err() != nil {
		return false
	}
	_, err := r.Query(ctx, nil)
	return err == nil
}

func answer(calls []*call, rows any, err error) {
	for _, c := range calls {
		c.rows, c.err = rows, err
		close(c.done)
	}
}
