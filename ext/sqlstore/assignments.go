package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/usher-authz/usher"
)

// holdingRow is an assignment as it is stored.
type holdingRow struct {
	usher.Holding
	until any
	nanos int64
}

func (r *holdingRow) fields() []any { return []any{&r.Subject, &r.Role, &r.Scope, &r.until, &r.nanos} }

func (s Store) holdingColumns() string {
	return "subject_id, role_id, scope, " + dialects[s.dialect].untilOut + ", until_nanos"
}

func compareHoldings(a, b usher.Holding) int {
	return cmp.Or(strings.Compare(a.Scope, b.Scope), strings.Compare(a.Subject, b.Subject), strings.Compare(a.Role, b.Role))
}

// Assignments implements [usher.AssignmentStore]. It reads a page at a time, and holds no connection while the loop's
// body runs.
func (s Store) Assignments(ctx context.Context, within usher.ScopeRange, role string, after usher.Holding) iter.Seq2[usher.Holding, error] {
	if after.Scope < within.Scope {
		after = usher.Holding{Scope: within.Scope}
	}
	return paged(ctx, s, after, func(after usher.Holding, limit int) (page []usher.Holding, more bool, err error) {
		if !storable(within.Scope) || !within.Contains(after.Scope) {
			return nil, false, ctx.Err()
		}
		rows, err := s.holdingRows(ctx, within, role, after, limit)
		if err != nil {
			return nil, false, err
		}
		page = make([]usher.Holding, 0, len(rows))
		for _, r := range rows {
			if compareHoldings(r.Holding, after) <= 0 {
				continue
			}
			if r.Until, err = parseUntil(r.until, r.nanos); err != nil {
				return nil, false, fmt.Errorf("stored subject %q: %w", r.Subject, err)
			}
			page = append(page, r.Holding)
		}
		return page, len(rows) == limit, nil
	})
}

func (s Store) holdingRows(ctx context.Context, within usher.ScopeRange, role string, from usher.Holding, limit int) ([]holdingRow, error) {
	if taken := s.snapshotIn(ctx); taken != nil {
		return taken.holdingsFrom(within, role, from, limit), ctx.Err()
	}
	where, order := holdingsFrom(s.dialect, within, role, from)
	return query(ctx, s, (*holdingRow).fields, s.sql.format(`SELECT %s FROM usher_assignments WHERE %s ORDER BY %s LIMIT ?`,
		s.holdingColumns(), where.text, order), append(where.args, limit)...)
}

// RevokeScopes implements [usher.AssignmentStore].
func (s Store) RevokeScopes(ctx context.Context, within []usher.ScopeRange) ([]usher.Holding, error) {
	where := inRanges(within)
	return s.revokeFound(ctx, func(tx Store) (removed []usher.Holding, err error) {
		_, err = tx.sweep(ctx, func() (int64, error) {
			taken, err := tx.takeAssignments(ctx, where)
			removed = append(removed, taken...)
			return int64(len(taken)), err
		}, s.sql.format(`SELECT 1 FROM usher_assignments WHERE %s LIMIT 1`, where.text), where.args...)
		return removed, err
	})
}

// PurgeEnded implements [usher.AssignmentStore]. It reads the whole table. It leaves a row whose until cannot be read,
// such as the zero time: that may have been meant for ever, and its role could carry a deny.
func (s Store) PurgeEnded(ctx context.Context, now time.Time) ([]usher.Holding, error) {
	layout := dialects[s.dialect].untilLayout
	micros := now.UTC().Format(layout)
	return s.revokeFound(ctx, func(tx Store) ([]usher.Holding, error) {
		if s.dialect == SQLite {
			return tx.purgeByText(ctx, now, micros)
		}
		// A DELETE that has waited for a renewal tests the row again.
		return tx.takeAssignments(ctx, condition{
			`until > ? AND (until < ? OR until = ? AND until_nanos <= ?)`,
			[]any{time.Time{}.Format(layout), micros, micros, now.Nanosecond() % 1000},
		})
	})
}

// purgeByText is for SQLite, where a time is text in one of several forms, which its own functions read only roughly.
func (s Store) purgeByText(ctx context.Context, now time.Time, micros string) (removed []usher.Holding, err error) {
	rows, err := query(ctx, s, (*holdingRow).fields,
		s.sql.format(`SELECT %s FROM usher_assignments WHERE julianday(until) < julianday(?, '+1 second')`, s.holdingColumns()), micros)
	if err != nil {
		return nil, err
	}
	for _, r := range rows {
		if r.Until, err = parseUntil(r.until, r.nanos); err != nil || r.Until.After(now) {
			continue
		}
		if _, err := s.exec(ctx, s.sql.assignment.remove, r.Subject, r.Role, r.Scope); err != nil {
			return nil, err
		}
		removed = append(removed, r.Holding)
	}
	return removed, nil
}

// revokeFound runs a write that finds the assignments to remove by itself.
func (s Store) revokeFound(ctx context.Context, revoke func(tx Store) ([]usher.Holding, error)) (removed []usher.Holding, err error) {
	if err := s.seesAllRows(ctx); err != nil {
		return nil, err
	}
	err = s.write(ctx, func(tx Store) (err error) {
		if removed, err = revoke(tx); err != nil {
			return err
		}
		subjects := make([]string, len(removed))
		for i, h := range removed {
			subjects[i] = h.Subject
		}
		usher.AboutToChange(ctx, subjects...)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return removed, nil
}

func (s Store) takeAssignments(ctx context.Context, where condition) ([]usher.Holding, error) {
	rows, err := take(ctx, s, (*holdingRow).fields, rowSet{"usher_assignments", "subject_id", s.holdingColumns(), where.text, where.args})
	taken := make([]usher.Holding, len(rows))
	for i, r := range rows {
		r.Until, _ = parseUntil(r.until, r.nanos) // a time that cannot be read must not stop a revoke
		taken[i] = r.Holding
	}
	return taken, err
}
