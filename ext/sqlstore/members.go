package sqlstore

import (
	"context"
	"iter"

	"github.com/usher-authz/usher"
)

const groupPrefix = "group:"

// AddMember implements [usher.GroupStore].
func (s Store) AddMember(ctx context.Context, groupID, memberID string) error {
	return s.write(ctx, func(tx Store) error {
		if !tx.joined() || s.dialect != Postgres { // there it writes one row, as AssignRole does
			if _, err := tx.exec(ctx, s.sql.addSubject, memberID); err != nil {
				return err
			}
		}
		_, err := tx.exec(ctx, s.sql.addMember, memberID, groupID)
		return err
	})
}

// RemoveMember implements [usher.GroupStore].
func (s Store) RemoveMember(ctx context.Context, groupID, memberID string) error {
	return s.removeOne(ctx, s.sql.membership, memberID, groupID)
}

// Members implements [usher.GroupStore]. It reads a page at a time, and holds no connection while the loop's body runs.
func (s Store) Members(ctx context.Context, groupID, after string) iter.Seq2[string, error] {
	return paged(ctx, s, after, func(after string, limit int) ([]string, bool, error) {
		page, err := s.memberRows(ctx, groupID, after, limit)
		more := len(page) == limit
		if len(page) > 0 && page[0] == after {
			page = page[1:]
		}
		return page, more, err
	})
}

func (s Store) memberRows(ctx context.Context, groupID, from string, limit int) ([]string, error) {
	if taken := s.snapshotIn(ctx); taken != nil {
		return taken.membersFrom(groupID, from, limit), ctx.Err()
	}
	if none, err := s.hasNoGroups(ctx); none || err != nil {
		return nil, err
	}
	where, order := seek(s.dialect, []string{"group_id", "member_id"}, []any{groupID, from}, 1)
	return query(ctx, s, column[string], s.sql.format(`SELECT member_id FROM usher_members WHERE %s ORDER BY %s LIMIT ?`,
		where.text, order), append(where.args, limit)...)
}

// leaveAll takes a subject out of its groups, and returns their number.
func (s Store) leaveAll(ctx context.Context, id string) (left int64, err error) {
	err = s.unlessUngrouped(ctx, func() (err error) {
		left, err = s.exec(ctx, s.sql.leaveAll, id)
		return err
	})
	return left, err
}

// disband strips a group and takes its members out of it, and returns the number of rows.
func (s Store) disband(ctx context.Context, id string) (int64, error) {
	var members []string
	total, err := s.sweep(ctx, func() (int64, error) {
		stripped, err := s.strip(ctx, id)
		if err != nil {
			return 0, err
		}
		var taken []string
		err = s.unlessUngrouped(ctx, func() (err error) {
			taken, err = take(ctx, s, column[string], rowSet{"usher_members", "member_id", "member_id", "group_id = ?", []any{id}})
			return err
		})
		members = append(members, taken...)
		return stripped + int64(len(taken)), err
	}, s.sql.hasMembers, id)
	if err == nil {
		usher.AboutToChange(ctx, members...)
	}
	return total, err
}
