// Package overlay is a map whose changes can be gathered on the side and then applied, or dropped.
package overlay

// Map maps IDs to rows. The zero Map is empty. It has no lock of its own.
type Map[V any] struct {
	rows map[string]*V // nil hides a row of base
	base *Map[V]
}

// Begin returns a map that reads like m, which must not change while it is in use, and keeps writes to itself.
func (m *Map[V]) Begin() Map[V] { return Map[V]{base: m} }

// Commit applies the writes to the map that m began from.
func (m *Map[V]) Commit() {
	for id, row := range m.rows {
		m.base.Put(id, row)
	}
}

// Get returns a row, or nil.
func (m *Map[V]) Get(id string) *V {
	row, ok := m.rows[id]
	if !ok && m.base != nil {
		return m.base.Get(id)
	}
	return row
}

// Put stores a row. Nil removes it.
func (m *Map[V]) Put(id string, row *V) {
	if row == nil && m.base == nil {
		delete(m.rows, id)
		return
	}
	if m.rows == nil {
		m.rows = map[string]*V{}
	}
	m.rows[id] = row
}

// Rows returns every row, in no order.
func (m *Map[V]) Rows() []*V {
	return m.appendRows(make([]*V, 0, len(m.rows)), func(string) bool { return false })
}

func (m *Map[V]) appendRows(rows []*V, hidden func(id string) bool) []*V {
	for id, row := range m.rows {
		if row != nil && !hidden(id) {
			rows = append(rows, row)
		}
	}
	if m.base == nil {
		return rows
	}
	return m.base.appendRows(rows, func(id string) bool {
		_, ok := m.rows[id]
		return ok || hidden(id)
	})
}
