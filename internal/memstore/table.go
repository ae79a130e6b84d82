package memstore

// Table maps IDs to rows, and lets changes be gathered on the side and then applied, or dropped. The zero Table is
// empty. It has no lock of its own.
type Table[V any] struct {
	rows map[string]*V // nil hides a row of base
	base *Table[V]
}

// Begin returns a table that reads like t, which must not change while it is in use, and keeps writes to itself.
func (t *Table[V]) Begin() Table[V] { return Table[V]{base: t} }

// Commit applies the writes to the table that t began from.
func (t *Table[V]) Commit() {
	for id, row := range t.rows {
		t.base.Put(id, row)
	}
}

// Get returns a row, or nil.
func (t *Table[V]) Get(id string) *V {
	row, ok := t.rows[id]
	if !ok && t.base != nil {
		return t.base.Get(id)
	}
	return row
}

// Put stores a row. Nil removes it.
func (t *Table[V]) Put(id string, row *V) {
	if row == nil && t.base == nil {
		delete(t.rows, id)
		return
	}
	if t.rows == nil {
		t.rows = map[string]*V{}
	}
	t.rows[id] = row
}

// Rows returns every row, in no order.
func (t *Table[V]) Rows() []*V {
	return t.appendRows(make([]*V, 0, len(t.rows)), func(string) bool { return false })
}

func (t *Table[V]) appendRows(rows []*V, hidden func(id string) bool) []*V {
	for id, row := range t.rows {
		if row != nil && !hidden(id) {
			rows = append(rows, row)
		}
	}
	if t.base == nil {
		return rows
	}
	return t.base.appendRows(rows, func(id string) bool {
		_, ok := t.rows[id]
		return ok || hidden(id)
	})
}
