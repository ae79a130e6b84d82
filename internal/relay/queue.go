package relay

// maxQueued counts the event that is being sent. It has room for a deleted group with a thousand members.
const maxQueued = 1001

// queue holds each event once, in order. It never outgrows maxQueued, and loses nothing: the event that covers every
// other takes their place.
type queue[E comparable] struct {
	all    E
	events []E
	has    map[E]bool
}

func newQueue[E comparable](all E) queue[E] { return queue[E]{all: all, has: map[E]bool{}} }

func (q *queue[E]) push(event E, sending int) {
	if len(q.events)+sending >= maxQueued {
		event = q.all
	}
	if q.has[q.all] || q.has[event] {
		return
	}
	if event == q.all {
		*q = newQueue(q.all)
	}
	q.events, q.has[event] = append(q.events, event), true
}

func (q *queue[E]) pop() (event E, ok bool) {
	if len(q.events) == 0 {
		return event, false
	}
	event, q.events = q.events[0], q.events[1:]
	delete(q.has, event)
	return event, true
}
